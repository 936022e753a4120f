package command

func hyperLogLogFamily() Family { return Family{Name: "hyperloglog", Categories: CatHyperLogLog} }
