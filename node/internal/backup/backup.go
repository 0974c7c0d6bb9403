// Package backup copies an aggregator's state to a folder or a NATS cluster, and recovers from its loss.
package backup

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"privapprox/node/internal/folder"
	"privapprox/protocol"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/durable"
)

// Copy copies a running aggregator's state folder, whole or not at all.
func Copy(ctx context.Context, dir, destination string) error {
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return err
	}
	destination = filepath.Clean(destination)
	switch _, err := os.Lstat(destination); {
	case config.Role != folder.Aggregator:
		return protocol.Invalidf("%s is the folder of the role %s; only an aggregator has results to back up", dir, config.Role)
	case config.Aggregator.NATS.URL != "":
		return protocol.Invalidf(`this aggregator's results are in NATS; ` +
			`back up its streams with "nats stream backup", and copy the folder for its keys`)
	case err == nil:
		return protocol.Invalidf("%s exists, and a backup never replaces anything; name a new folder", destination)
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return err
	}
	// A folder that has lost files is refused: its copy would be marked as recovered, and hide the loss.
	if err := folder.CheckNothingLost(dir, directory.History(), false); err != nil {
		return err
	}
	draft, err := os.MkdirTemp(filepath.Dir(destination), ".backup-*")
	if err != nil {
		return protocol.Invalidf("cannot make the backup: %w", err)
	}
	defer os.RemoveAll(draft)

	// Runs come before the database. If an epoch closes in between, the copy has
	// its result and drops its runs; the other way round it would have neither.
	err = copyFolder(dir, draft, "runs")
	for _, name := range []string{"aggregator.db", "certificates.db"} {
		if err == nil {
			err = snapshot(ctx, filepath.Join(dir, name), filepath.Join(draft, name))
		}
	}
	err = errors.Join(err, copyFolder(dir, draft, "manifests"), copyFolder(dir, draft, roles.SchemaFolder), aggregator.MarkRestored(draft))
	for _, name := range []string{folder.ConfigFile, folder.NodeKeyFile, folder.AnalystKeyFile, folder.FleetKeyFile} {
		err = errors.Join(err, copyFile(filepath.Join(dir, name), filepath.Join(draft, name)))
	}
	if err == nil {
		err = os.Rename(draft, destination)
	}
	if err != nil {
		return fmt.Errorf("no backup was made: %w", err)
	}
	return durable.SyncFolder(filepath.Dir(destination))
}

// Recover marks a stopped aggregator's store as restored.
func Recover(dir string) error {
	config, err := folder.ReadConfig(dir)
	if err != nil {
		return err
	}
	if config.Role != folder.Aggregator {
		return protocol.Invalidf("%s is for the role %s; give the aggregator's folder with --dir", dir, config.Role)
	}
	lock, err := folder.Lock(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	return aggregator.MarkRestored(dir)
}

// ifThere drops the error for a file that was never made, or has just been deleted.
func ifThere(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func copyFolder(from, to, name string) error {
	files, err := os.ReadDir(filepath.Join(from, name))
	if err != nil {
		return ifThere(err)
	}
	err = durable.MakeFolder(filepath.Join(to, name))
	for _, file := range files {
		if err == nil && !strings.HasPrefix(file.Name(), ".") { // drafts are hidden
			err = copyFile(filepath.Join(from, name, file.Name()), filepath.Join(to, name, file.Name()))
		}
	}
	return err
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return ifThere(err)
	}
	defer source.Close()
	draft, err := durable.NewDraft(filepath.Dir(to))
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := io.Copy(draft, source); err != nil {
		return err
	}
	return draft.Commit(to)
}

// snapshot copies a database as one transaction sees it.
func snapshot(ctx context.Context, from, to string) error {
	absolute, err := filepath.Abs(from)
	if err == nil {
		_, err = os.Stat(absolute)
	}
	if err != nil {
		return ifThere(err)
	}
	source := url.URL{Scheme: "file", Path: absolute, RawQuery: "mode=ro&_busy_timeout=10000&_synchronous=FULL"}
	db, err := sql.Open("sqlite3", source.String())
	if err != nil {
		return err
	}
	defer db.Close()
	// An empty file is filled in place, and keeps its mode.
	if err := durable.Create(to); err != nil {
		return err
	}
	_, err = db.ExecContext(ctx, `VACUUM INTO ?`, to)
	return err
}

// Migrate copies a stopped aggregator's state into a NATS cluster, and only then names it in the config.
func Migrate(ctx context.Context, dir, url string) (queries int, epochs int64, err error) {
	config, err := folder.ReadConfig(dir)
	switch {
	case err != nil:
		return 0, 0, err
	case config.Role != folder.Aggregator:
		return 0, 0, protocol.Invalidf("%s is for the role %s; give the aggregator's folder with --dir", dir, config.Role)
	case url == "":
		return 0, 0, protocol.Invalidf("name the cluster with --nats URL")
	case config.Aggregator.NATS.URL != "" && config.Aggregator.NATS.URL != url:
		return 0, 0, protocol.Invalidf("the aggregator in %s uses another NATS URL already, so its state is there; "+
			"to reach that cluster by other addresses, edit url in %s", dir, folder.ConfigFile)
	}
	if err := folder.CheckNATSURL(url); err != nil {
		return 0, 0, err
	}
	lock, err := folder.Lock(dir)
	if err != nil {
		return 0, 0, err
	}
	defer lock.Close()
	path := filepath.Join(dir, folder.ConfigFile)
	text, err := durable.ReadSmall(path)
	if err == nil && config.Aggregator.NATS.URL == "" {
		text, err = folder.WithNATSURL(path, text, url)
	}
	if err != nil {
		return 0, 0, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return 0, 0, err
	}
	config.Aggregator.NATS.URL = url
	if queries, epochs, err = aggregator.Migrate(ctx, dir, directory.History().Fleet(), config.Aggregator.NATS); err != nil {
		return queries, epochs, err
	}
	return queries, epochs, durable.Replace(path, text)
}
