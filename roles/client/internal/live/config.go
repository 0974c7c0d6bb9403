package live

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Mapping says how a payload becomes rows.
type Mapping struct {
	// Table defaults to "readings".
	Table string `toml:"table"`
	// DeviceField names the field or tag that identifies the device.
	DeviceField string `toml:"device_field"`
	// TimeField defaults to "time" or "timestamp", or else the time of arrival.
	TimeField string `toml:"time_field"`
	// ArrivalTime overrides any time in the payload, for senders with no good clock.
	ArrivalTime bool `toml:"arrival_time"`
	// Timezone is that of a time written without one. It defaults to UTC.
	Timezone string `toml:"timezone"`
	// Columns lists the fields to keep. Empty keeps all.
	Columns []string `toml:"columns"`
	// ValueColumn takes a bare number. It defaults to "value".
	ValueColumn string `toml:"value_column"`
}

// MQTT is a subscription at a broker. A topic's levels count from 1.
type MQTT struct {
	Mapping
	Broker string   `toml:"broker"`
	Topics []string `toml:"topics"`
	// DeviceLevel is the level that identifies the device.
	DeviceLevel int `toml:"device_level"`
	// ValueLevel is the level that names a bare number's column.
	ValueLevel   int    `toml:"value_level"`
	ClientID     string `toml:"client_id"`
	Username     string `toml:"username"`
	Password     string `toml:"password"`
	PasswordFile string `toml:"password_file"`
	// CAFile replaces the system's roots. All three files are PEM.
	CAFile   string `toml:"ca_file"`
	CertFile string `toml:"cert_file"`
	KeyFile  string `toml:"key_file"`
}

// HTTP is an endpoint that takes readings.
type HTTP struct {
	Mapping
	// Listen defaults to 127.0.0.1:8186. An address beyond loopback needs a token.
	Listen    string `toml:"listen"`
	Token     string `toml:"token"`
	TokenFile string `toml:"token_file"`
	// Hosts are the DNS names by which senders reach the endpoint, beside localhost.
	Hosts []string `toml:"hosts"`
}

// Config is all of a client's live sources.
type Config struct {
	Database string
	// Gateway is set if every reading needs a device.
	Gateway bool
	MQTT    []MQTT
	HTTP    *HTTP
	// Retention defaults to 30 days.
	Retention time.Duration
	// LastPaused returns the last instant of the latest pause that has ended, or zero. MQTT needs it.
	LastPaused func() (time.Time, error)
}

// Mistake is a fault in a Config, at a key such as "mqtt[0].broker".
type Mistake struct{ Key, Message string }

func mistake(key, format string, args ...any) *Mistake {
	return &Mistake{key, fmt.Sprintf(format, args...)}
}

// Check returns the first mistake, or nil. It opens none of the files named.
func (c Config) Check() *Mistake {
	hasDevice := map[string]bool{} // by table
	source := func(key string, m Mapping, device bool, own *Mistake) *Mistake {
		name := strings.ToLower(m.table())
		if before, ok := hasDevice[name]; ok && before != device {
			own = cmp.Or(own, mistake("table", "of two sources for table %q only one names a device; "+
				"name it in both, or use two tables", m.table()))
		}
		hasDevice[name] = device
		if c.Gateway && !device {
			own = cmp.Or(own, mistake("device_field", "a gateway must know each reading's device; "+
				"set device_field or, for MQTT, device_level"))
		}
		if own = cmp.Or(own, m.check()); own != nil {
			own.Key = key + "." + own.Key
		}
		return own
	}
	for i, m := range c.MQTT {
		if bad := source(fmt.Sprintf("mqtt[%d]", i), m.Mapping, m.DeviceField != "" || m.DeviceLevel > 0, m.check(c.MQTT[:i])); bad != nil {
			return bad
		}
	}
	if h := c.HTTP; h != nil {
		return source("http", h.Mapping, h.DeviceField != "", h.check())
	}
	return nil
}

func (m Mapping) table() string { return cmp.Or(m.Table, "readings") }

func (m Mapping) check() *Mistake {
	name := strings.ToLower(m.table())
	if _, err := time.LoadLocation(m.Timezone); err != nil {
		return mistake("timezone", `timezone %q is unknown; write a name such as "Europe/Zurich"`, m.Timezone)
	}
	switch {
	case !validName(name) || strings.HasPrefix(name, "sqlite_") || name == "labels":
		return mistake("table", `a table of readings cannot be named %q; choose another, such as "readings"`, m.Table)
	case m.ValueColumn != "" && (!validName(m.ValueColumn) || reserved(m.ValueColumn)):
		return mistake("value_column", `a column cannot be named %q; choose another, such as "kwh"`, m.ValueColumn)
	case m.ArrivalTime && m.TimeField != "":
		return mistake("arrival_time", "arrival_time and time_field both give the time; delete one")
	}
	return nil
}

// address returns the broker's HOST:PORT, which is empty if the URL is wrong.
func (m MQTT) address() (address string, secure bool) {
	u, err := url.Parse(m.Broker)
	if err != nil || u.Hostname() == "" || u.User != nil || len(u.Path) > 1 || u.RawQuery != "" || !validPort(cmp.Or(u.Port(), "1")) {
		return "", false
	}
	switch u.Scheme {
	case "mqtt", "tcp":
		return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "1883")), false
	case "mqtts", "ssl", "tls":
		return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "8883")), true
	}
	return "", false
}

func (m MQTT) check(earlier []MQTT) *Mistake {
	address, secure := m.address()
	switch {
	case address == "": // not quoted, since it may hold a password
		return mistake("broker", `broker must be "mqtt://HOST:PORT" or, for TLS, "mqtts://HOST:PORT"; `+
			`username and password are keys of their own`)
	case len(m.Topics) == 0:
		return mistake("topics", `an MQTT source needs topics, such as ["meters/+/kwh"]`)
	case m.DeviceLevel != 0 && m.DeviceField != "":
		return mistake("device_level", "device_level and device_field both give the device; delete one")
	case m.ValueLevel != 0 && m.ValueColumn != "":
		return mistake("value_level", "value_level and value_column both name the column; delete one")
	case m.ValueLevel != 0 && m.ValueLevel == m.DeviceLevel:
		return mistake("value_level", "value_level is the device's level, which would make a column of each device; choose another")
	case m.Password != "" && m.PasswordFile != "":
		return mistake("password_file", "password and password_file are both set; delete one")
	case m.Password+m.PasswordFile != "" && m.Username == "":
		return mistake("username", "a password needs a username; add one")
	case (m.CertFile == "") != (m.KeyFile == ""):
		return mistake("cert_file", "cert_file and key_file go together; set both")
	case m.CAFile+m.CertFile != "" && !secure:
		return mistake("broker", `certificates need TLS; start broker with "mqtts://"`)
	}
	for i, topic := range m.Topics {
		if !validFilter(topic) {
			return mistake(fmt.Sprintf("topics[%d]", i),
				`topic %q is not usable; "+" and "#" each stand for a whole level, "#" comes last, `+
					`and $share is not supported`, topic)
		}
		for j, level := range []int{m.DeviceLevel, m.ValueLevel} {
			key := []string{"device_level", "value_level"}[j]
			if level < 0 || (level > len(levels(topic)) && !strings.HasSuffix(topic, "#")) {
				return mistake(key, "%s is %d, but topic %q has levels 1 to %d; choose one of those", key, level, topic, len(levels(topic)))
			}
		}
	}
	for _, other := range earlier {
		if same, _ := other.address(); same != address {
			continue
		}
		if m.ClientID != "" && m.ClientID == other.ClientID {
			return mistake("client_id", "two sources have this client_id, and the broker would keep only one; change it")
		}
		for _, topic := range m.Topics {
			if strings.EqualFold(m.table(), other.table()) &&
				slices.ContainsFunc(other.Topics, func(t string) bool { return overlap(t, topic) }) {
				return mistake("topics", "topic %q overlaps an earlier source's for the same table, "+
					"so readings would count twice; list both in one source", topic)
			}
		}
	}
	return nil
}

func (h HTTP) listen() string { return cmp.Or(h.Listen, "127.0.0.1:8186") }

func (h HTTP) check() *Mistake {
	host, port, err := net.SplitHostPort(h.listen())
	switch {
	case err != nil || !validPort(port):
		return mistake("listen", `listen is %q; write HOST:PORT, such as "127.0.0.1:8186"`, h.Listen)
	case h.Token != "" && h.TokenFile != "":
		return mistake("token_file", "token and token_file are both set; delete one")
	case !loopback(host) && h.Token+h.TokenFile == "":
		return mistake("listen", "other machines can reach %s; set token or token_file, or listen on 127.0.0.1", h.Listen)
	}
	return nil
}

func validPort(port string) bool {
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil
}

func loopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}
