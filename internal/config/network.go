package config

// Network holds the settings of listeners and connections.
type Network struct {
	TLSCluster, TLSReplication bool
}

var networkSettings = []*Setting{}
