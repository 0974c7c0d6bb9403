package folder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"privapprox/node/internal/p2p"
	"privapprox/protocol"
	"privapprox/protocol/tomlfile"
	"privapprox/roles/aggregator"
	"privapprox/roles/client"
	"privapprox/roles/client/readings"
	"privapprox/roles/durable"
	"privapprox/roles/proxy"
)

// Role is what a node does in its fleet.
type Role string

// The roles.
const (
	Client     Role = "client"
	Proxy      Role = "proxy"
	Aggregator Role = "aggregator"
	Analyst    Role = "analyst"
)

// Config is the file config.toml. node.Config explains its fields.
type Config struct {
	Role           Role              `toml:"role"`
	Listen         []string          `toml:"listen"`
	Metrics        string            `toml:"metrics"`
	MetricsHosts   []string          `toml:"metrics_hosts"`
	MaxConnections int               `toml:"max_connections"`
	Client         client.Config     `toml:"client"`
	Proxy          proxy.Config      `toml:"proxy"`
	Aggregator     aggregator.Config `toml:"aggregator"`
}

// defaultMaxConnections leaves 5,000 clients room for handshakes, and for old
// connections that have not timed out yet.
const defaultMaxConnections = 8000

// ReadConfig reads a state folder's config. A relative path in it starts from
// that folder.
func ReadConfig(dir string) (*Config, error) {
	path := filepath.Join(dir, ConfigFile)
	data, err := durable.ReadSmall(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, protocol.Invalidf(`%s is not a node's state folder; `+
			`give --dir, or make one with "privapprox init" or "privapprox join"`, dir)
	}
	if err != nil {
		return nil, err
	}
	config, err := ParseConfig(path, data)
	if err != nil {
		return nil, err
	}
	if !filepath.IsAbs(config.Client.Database) {
		config.Client.Database = filepath.Join(dir, config.Client.Database)
	}
	resolveNATSFiles(dir, &config.Aggregator.NATS)
	return config, nil
}

// ParseConfig decodes and checks a config. Errors call the file by name.
func ParseConfig(name string, data []byte) (*Config, error) {
	config := &Config{MaxConnections: defaultMaxConnections, Client: client.Config{Database: "readings.db"}}
	file, err := tomlfile.Decode(name, data, config)
	if err != nil {
		return nil, err
	}
	listens := config.Role == Proxy || config.Role == Aggregator
	switch {
	case !slices.Contains([]Role{Client, Proxy, Aggregator, Analyst}, config.Role):
		return nil, file.Errorf("role",
			`role is %q; it must be "client", "proxy", "aggregator" or "analyst", as it was written`, config.Role)
	case listens && len(config.Listen) == 0:
		return nil, file.Errorf("listen", `this node needs an address; write listen = ["0.0.0.0:4100"]`)
	case !listens && len(config.Listen) > 0:
		return nil, file.Errorf("listen", "the role %s listens on nothing; delete listen", config.Role)
	case file.Has("aggregator.retention") && config.Aggregator.Retention == 0:
		return nil, file.Errorf("aggregator.retention",
			`aggregator.retention is zero; write a duration such as "365d", or delete the line to keep everything`)
	case file.Has("aggregator.max_summed_epsilon_per_day") && !(config.Aggregator.MaxSummedEpsilonPerDay > 0):
		return nil, file.Errorf("aggregator.max_summed_epsilon_per_day",
			"aggregator.max_summed_epsilon_per_day must be above 0; delete the line for the default of 10")
	case config.MaxConnections < 1:
		return nil, file.Errorf("max_connections", "max_connections must be 1 or more")
	}
	if mistake, ok := errors.AsType[*tomlfile.Error](readings.CheckMappings(config.Client.Tables)); ok {
		return nil, file.Errorf("client.table"+mistake.Key, "%s", mistake.Message)
	}
	if _, err := p2p.Parse(config.Listen); err != nil {
		return nil, file.Errorf("listen", "%v", err)
	}
	if err := CheckMetricsAddress(config.Metrics); err != nil {
		return nil, file.Errorf("metrics", "%v", err)
	}
	for _, name := range config.MetricsHosts {
		if name == "" || strings.ContainsAny(name, "/* ") {
			return nil, file.Errorf("metrics_hosts", `%q is not a host's name; write it like "proxy.example.org"`, name)
		}
	}
	if err := checkNATS(file, config.Role, config.Aggregator.NATS); err != nil {
		return nil, err
	}
	if err := config.Client.CheckLive(file); err != nil {
		return nil, err
	}
	for _, limit := range []struct {
		key   string
		value protocol.Size
	}{
		{"proxy.max_disk", config.Proxy.MaxDisk},
		{"proxy.max_bandwidth", config.Proxy.MaxBandwidth},
		{"aggregator.max_run", config.Aggregator.MaxRun},
	} {
		if file.Has(limit.key) && limit.value < 1000 {
			return nil, file.Errorf(limit.key,
				`%s is too small to work with; write "1kB" or more, or delete the line for the default`, limit.key)
		}
	}
	return config, nil
}

// WriteConfig writes a new folder's config, with the other settings as comments.
func WriteConfig(dir string, config Config) error {
	// A JSON string, or list of strings, is a TOML one.
	listen, _ := json.Marshal(config.Listen)
	database, _ := json.Marshal(config.Client.Database)
	text := fmt.Appendf(nil, "# This node's settings. A change holds from its next start.\nversion = 1\nrole = %q\n", config.Role)
	if len(config.Listen) > 0 {
		text = fmt.Appendf(text, "listen = %s\n# max_connections = %d\n", listen, defaultMaxConnections)
	}
	if config.Role != Analyst {
		text = append(text, "# metrics = \"127.0.0.1:9464\"\n"...)
	}
	switch config.Role {
	case Client:
		text = fmt.Appendf(text, "\n[client]\ndatabase = %s\n# labels = { heating = \"heat-pump\" }\n", database)
		text = append(text, "# retention = \"30d\" # in the tables of live sources\n\n"+
			"# [[client.mqtt]]\n# broker = \"mqtt://127.0.0.1:1883\"\n"+
			"# topics = [\"meters/+/kwh\"]\n# device_level = 2\n\n# [client.http]\n# listen = \"127.0.0.1:8186\"\n"...)
	case Proxy:
		text = append(text, "\n[proxy]\n# max_disk = \"1GiB\"\n# max_bandwidth = \"10MB\" # a second, each way\n"+
			"# decline_summed = false\n"...)
	case Aggregator:
		text = append(text, "\n[aggregator]\n# close_timeout = \"30s\"\n# wait_limit = \"1d\"\n"+
			"# retention = \"365d\" # the default keeps everything\n"...)
		if url := config.Aggregator.NATS.URL; url != "" {
			text = append(text, natsSection(url)...)
		}
	}
	return durable.Create(filepath.Join(dir, ConfigFile), text)
}

// CheckMetricsAddress accepts HOST:PORT, or no address.
func CheckMetricsAddress(address string) error {
	if address == "" {
		return nil
	}
	_, port, _ := net.SplitHostPort(address)
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return protocol.Invalidf("the metrics address %q is not HOST:PORT; write it like 127.0.0.1:9464", address)
	}
	return nil
}
