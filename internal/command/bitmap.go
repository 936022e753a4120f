package command

func bitmapFamily() Family { return Family{Name: "bitmap", Categories: CatBitmap} }
