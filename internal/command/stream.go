package command

func streamFamily() Family { return Family{Name: "stream", Categories: CatStream} }
