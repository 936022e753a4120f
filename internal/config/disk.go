package config

// Disk holds the settings that guard the disk.
type Disk struct {
	DiskReserve int64
}

var diskSettings = []*Setting{
	{
		Name: "disk-reserve", Default: "0",
		Summary: "The free space for store-dir below which writes that add data are refused. 0 means the size of the store.",
		value:   func(c *Config) value { return size{&c.DiskReserve, 0} },
	},
}
