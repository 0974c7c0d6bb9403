package node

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

	"privapprox/protocol"
	"privapprox/roles"
	"privapprox/roles/aggregator"
	"privapprox/roles/durable"
)

// Backup copies a single aggregator's state folder, keys included, while it
// runs. The copy is a state folder itself, and appears whole or not at all.
func Backup(ctx context.Context, dir, destination string) error {
	config, err := ReadConfig(dir)
	if err != nil {
		return err
	}
	destination = filepath.Clean(destination)
	switch _, err := os.Lstat(destination); {
	case config.Role != RoleAggregator:
		return protocol.Invalidf("%s is the folder of the role %s; only an aggregator has results to back up", dir, config.Role)
	case config.Aggregator.NATS.URL != "":
		return protocol.Invalidf(`this aggregator's results are in NATS; back up its streams with "nats stream backup", and copy the folder for its keys`)
	case err == nil:
		return protocol.Invalidf("%s exists, and a backup never replaces anything; name a new folder", destination)
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return err
	}
	// A copy is marked as recovered, which would hide a loss from its owner.
	if err := checkNothingLost(dir, directory.History(), false); err != nil {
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
	err = errors.Join(err, copyFolder(dir, draft, "manifests"), aggregator.MarkRestored(draft))
	for _, name := range []string{configFile, nodeKeyFile, analystKeyFile, fleetKeyFile} {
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

// Recover tells a stopped aggregator that its store has gone back in time, or is
// lost. At its next start it goes on with what is left. A copy that Backup made
// knows that already.
func Recover(dir string) error {
	config, err := ReadConfig(dir)
	if err != nil {
		return err
	}
	if config.Role != RoleAggregator {
		return protocol.Invalidf("%s is for the role %s; give the aggregator's folder with --dir", dir, config.Role)
	}
	lock, err := lockFolder(dir)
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
	db, err := sql.Open("sqlite3", (&url.URL{Scheme: "file", Path: absolute, RawQuery: "mode=ro&_busy_timeout=10000&_synchronous=FULL"}).String())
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
