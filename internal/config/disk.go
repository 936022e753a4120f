package config

// Disk holds the settings that guard the disk.
type Disk struct {
	DiskReserve int64
}

var diskSettings = []*Setting{
	{
		Name: "disk-reserve", Default: "0",
		Summary: "The free space to keep for compaction, beyond some working room. Writes that add data are refused below that. 0 means the store's size.",
		value:   func(c *Config) value { return size{&c.DiskReserve, 0} },
	},
}
