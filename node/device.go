package node

import "privapprox/protocol"

// ReadClientConfig is ReadConfig for a folder that must be a client's. Its
// Client.Database is where a program that embeds the client stores readings.
func ReadClientConfig(dir string) (*Config, error) {
	config, err := ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	if config.Role != RoleClient {
		return nil, protocol.Invalidf("%s is the folder of the role %s, which has no devices; give a client's folder as --dir", dir, config.Role)
	}
	return config, nil
}
