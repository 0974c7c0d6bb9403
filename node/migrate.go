package node

import (
	"context"
	"path/filepath"
	"regexp"

	"privapprox/protocol"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/durable"
)

// Migrated counts what Migrate copied.
type Migrated struct {
	Queries int   `json:"queries"`
	Epochs  int64 `json:"epochs"`
}

// Migrate copies a stopped single aggregator's state into a NATS cluster, and
// only then names the cluster in its config. It can be run again if it fails.
func Migrate(ctx context.Context, dir, url string) (Migrated, error) {
	var done Migrated
	config, err := ReadConfig(dir)
	switch {
	case err != nil:
		return done, err
	case config.Role != RoleAggregator:
		return done, protocol.Invalidf("%s is for the role %s; give the aggregator's folder with --dir", dir, config.Role)
	case url == "":
		return done, protocol.Invalidf("name the cluster with --nats URL")
	case config.Aggregator.NATS.URL != "" && config.Aggregator.NATS.URL != url:
		return done, protocol.Invalidf("the aggregator in %s uses another NATS URL already, so its state is there; to reach that cluster by other addresses, edit url in %s", dir, configFile)
	}
	if err := checkNATSURL(url); err != nil {
		return done, err
	}
	lock, err := lockFolder(dir)
	if err != nil {
		return done, err
	}
	defer lock.Close()
	path := filepath.Join(dir, configFile)
	text, err := durable.ReadSmall(path)
	if err == nil && config.Aggregator.NATS.URL == "" {
		text, err = withNATSURL(path, text, url)
	}
	if err != nil {
		return done, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return done, err
	}
	config.Aggregator.NATS.URL = url
	if done.Queries, done.Epochs, err = aggregator.Migrate(ctx, dir, directory.History().Fleet(), config.Aggregator.NATS); err != nil {
		return done, err
	}
	return done, durable.Replace(path, text)
}

var natsHeading = regexp.MustCompile(`(?m)^[ \t]*\[[ \t]*aggregator\.nats[ \t]*\].*(\n|\z)`)

// withNATSURL adds the URL to a config's text, and keeps the rest as written.
func withNATSURL(name string, text []byte, url string) ([]byte, error) {
	edited := string(text) + natsSection(url)
	if at := natsHeading.FindIndex(text); at != nil {
		head := string(text[:at[1]])
		if head[len(head)-1] != '\n' {
			head += "\n"
		}
		edited = head + urlLine(url) + string(text[at[1]:])
	}
	if config, err := parseConfig(name, []byte(edited)); err != nil || config.Aggregator.NATS.URL != url {
		return nil, protocol.Invalidf("cannot add the URL to %s; put its NATS settings under the heading [%s], without url, and try again", name, natsTable)
	}
	return []byte(edited), nil
}
