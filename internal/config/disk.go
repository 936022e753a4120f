package config

// Disk holds the settings that guard the disk.
type Disk struct{}

var diskSettings = []*Setting{}
