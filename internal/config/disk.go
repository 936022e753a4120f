package config

// Disk holds the settings that say how the disk is used.
type Disk struct {
	DiskReserve     int64
	JournalDirectIO bool
}

var diskSettings = []*Setting{
	{
		Name: "disk-reserve", Default: "0",
		Summary: "The free space to keep for compaction, beyond some working room. Writes that add data are refused below that. 0 means the store's size.",
		value:   func(c *Config) value { return size{&c.DiskReserve, 0} },
	},
	{
		Name: "journal-direct-io", Default: "yes", Fixed: true,
		Summary: "Whether the journal is written with O_DIRECT where the file system allows it. With no, it is written through the page cache and then synced.",
		value:   func(c *Config) value { return boolean{&c.JournalDirectIO} },
	},
}
