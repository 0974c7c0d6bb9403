package folder

import (
	"encoding/json"
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/tomlfile"
	"privapprox/roles/aggregator"
)

// NATSTable is the heading of the NATS settings in a config.
const NATSTable = "aggregator.nats"

// CheckNATSURL accepts an empty list. It never quotes a URL, which may hold a password.
func CheckNATSURL(list string) error {
	if list == "" {
		return nil
	}
	for i, server := range strings.Split(list, ",") {
		u, err := url.Parse(strings.TrimSpace(server))
		valid := err == nil && slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) && u.Hostname() != ""
		if valid && u.Port() != "" {
			port, err := strconv.ParseUint(u.Port(), 10, 16)
			valid = err == nil && port > 0
		}
		if !valid {
			return protocol.Invalidf("server %d of the NATS URL is not like nats://HOST:4222 or tls://HOST:4222; "+
				"separate servers with commas", i+1)
		}
	}
	return nil
}

// NATSFiles returns the settings that name a file, by key.
func NATSFiles(n *aggregator.NATS) map[string]*string {
	return map[string]*string{
		"credentials": &n.Credentials, "password_file": &n.PasswordFile, "token_file": &n.TokenFile,
		"ca": &n.CA, "certificate": &n.Certificate, "key": &n.Key,
	}
}

func resolveNATSFiles(dir string, n *aggregator.NATS) {
	for _, path := range NATSFiles(n) {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
}

// checkNATS allows credentials without a URL, since a migration needs them first.
func checkNATS(file *tomlfile.File, role Role, n aggregator.NATS) error {
	const maxReplicas = 5 // JetStream's limit
	if err := CheckNATSURL(n.URL); err != nil {
		return file.Errorf(NATSTable+".url", "%v", err)
	}
	for _, rule := range []struct {
		broken       bool
		key, message string
	}{
		{role != Aggregator && n != aggregator.NATS{}, "", "only an aggregator uses NATS; delete [" + NATSTable + "]"},
		{file.Has(NATSTable+".replicas") && (n.Replicas < 1 || n.Replicas > maxReplicas), ".replicas",
			"replicas must be 1 to 5; delete the line for the default"},
		{n.User != "" && n.PasswordFile == "", ".user", "user needs password_file, a file that holds the password"},
		{n.User == "" && n.PasswordFile != "", ".password_file", "password_file needs user"},
		{n.Credentials != "" && n.User+n.TokenFile != "", ".credentials", "keep only one of credentials, user and token_file"},
		{n.User != "" && n.TokenFile != "", ".token_file", "keep only one of credentials, user and token_file"},
		{n.Certificate != "" && n.Key == "", ".certificate", "certificate needs key, the file of its private key"},
		{n.Certificate == "" && n.Key != "", ".key", "key needs certificate"},
	} {
		if rule.broken {
			return file.Errorf(NATSTable+rule.key, "%s", rule.message)
		}
	}
	return nil
}

// urlLine relies on a JSON string being a TOML one.
func urlLine(list string) string {
	quoted, _ := json.Marshal(list)
	return fmt.Sprintf("url = %s\n", quoted)
}

func natsSection(list string) string {
	return "\n[" + NATSTable + "]\n" + urlLine(list) + "# credentials = \"nats.creds\"\n# ca = \"ca.pem\"\n"
}

var natsHeading = regexp.MustCompile(`(?m)^[ \t]*\[[ \t]*aggregator\.nats[ \t]*\].*(\n|\z)`)

// WithNATSURL adds the URL to a config's text, and keeps the rest as written.
func WithNATSURL(name string, text []byte, url string) ([]byte, error) {
	edited := string(text) + natsSection(url)
	if at := natsHeading.FindIndex(text); at != nil {
		head := string(text[:at[1]])
		if head[len(head)-1] != '\n' {
			head += "\n"
		}
		edited = head + urlLine(url) + string(text[at[1]:])
	}
	if config, err := ParseConfig(name, []byte(edited)); err != nil || config.Aggregator.NATS.URL != url {
		return nil, protocol.Invalidf("cannot add the URL to %s; "+
			"put its NATS settings under the heading [%s], without url, and try again", name, NATSTable)
	}
	return []byte(edited), nil
}
