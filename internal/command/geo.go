package command

func geoFamily() Family { return Family{Name: "geo", Categories: CatGeo} }
