package config

// Process holds the settings of the moonsett command as a service.
type Process struct{}

var processSettings = []*Setting{}
