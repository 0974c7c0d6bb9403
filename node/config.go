package node

import (
	"privapprox/node/internal/folder"
	"privapprox/protocol"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/proxy"
)

// Role is what a node does in its fleet.
type Role string

// The roles. An analyst's folder has nothing to run; it only makes calls.
const (
	RoleClient     Role = "client"
	RoleProxy      Role = "proxy"
	RoleAggregator Role = "aggregator"
	RoleAnalyst    Role = "analyst"
)

// Config is the file config.toml in a state folder.
type Config struct {
	Role Role `toml:"role"`
	// Listen has HOST:PORT pairs and multiaddrs. A client has none.
	Listen []string `toml:"listen"`
	// Metrics is the HOST:PORT that serves /metrics and /healthz, if any does.
	Metrics string `toml:"metrics"`
	// MetricsHosts are further names by which that address may be asked for.
	MetricsHosts []string `toml:"metrics_hosts"`
	// MaxConnections caps the connections that come in.
	MaxConnections int               `toml:"max_connections"`
	Client         client.Config     `toml:"client"`
	Proxy          proxy.Config      `toml:"proxy"`
	Aggregator     aggregator.Config `toml:"aggregator"`
}

// ReadConfig reads a state folder's config. A relative path in it starts from
// that folder.
func ReadConfig(dir string) (*Config, error) {
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	return publicConfig(config), nil
}

// ReadClientConfig is ReadConfig for a folder that must be a client's. Its
// Client.Database is where a program that embeds the client stores readings.
func ReadClientConfig(dir string) (*Config, error) {
	config, err := ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	if config.Role != RoleClient {
		return nil, protocol.Invalidf("%s is the folder of the role %s, which has no devices; give a client's folder as --dir",
			dir, config.Role)
	}
	return config, nil
}

func publicConfig(c *folder.Config) *Config {
	return &Config{
		Role: Role(c.Role), Listen: c.Listen, Metrics: c.Metrics, MetricsHosts: c.MetricsHosts,
		MaxConnections: c.MaxConnections, Client: c.Client, Proxy: c.Proxy, Aggregator: c.Aggregator,
	}
}

func (c *Config) internal() folder.Config {
	return folder.Config{
		Role: folder.Role(c.Role), Listen: c.Listen, Metrics: c.Metrics, MetricsHosts: c.MetricsHosts,
		MaxConnections: c.MaxConnections, Client: c.Client, Proxy: c.Proxy, Aggregator: c.Aggregator,
	}
}
