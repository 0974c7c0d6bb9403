package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/durable"
)

// Run names one proxy's run for one epoch. Its file is the bare records, and
// its name, QUERY_EPOCH_PROXY.runN, ends in the format's version.
type Run struct {
	Query query.ID
	Epoch query.Epoch
	Proxy peer.ID
}

const runVersion = 1

func (s *Store) runPath(run Run) string {
	return filepath.Join(s.runs, fmt.Sprintf("%s_%d_%s.run%d", run.Query, run.Epoch, run.Proxy, runVersion))
}

func parseRunName(name string) (run Run, err error) {
	stem, suffix, _ := strings.Cut(name, ".run")
	version, _ := strconv.Atoi(suffix) // 0, and so refused, if it is no number
	if err := protocol.CheckVersion("the file", version, runVersion); err != nil {
		return run, err
	}
	parts := strings.Split(stem, "_")
	if len(parts) != 3 {
		return run, errors.New("the name is not that of a run")
	}
	id, badID := query.ParseID(parts[0])
	epoch, badEpoch := strconv.ParseInt(parts[1], 10, 64)
	proxy, badProxy := peer.Decode(parts[2])
	return Run{id, query.Epoch(epoch), proxy}, errors.Join(badID, badEpoch, badProxy)
}

// PutRun stores a run, whole or not at all.
func (s *Store) PutRun(run Run, records io.Reader) error {
	draft, err := durable.NewDraft(s.runs)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := io.Copy(draft, records); err != nil {
		return err
	}
	return draft.Commit(s.runPath(run))
}

// OpenRun reads a stored run.
func (s *Store) OpenRun(run Run) (io.ReadCloser, error) { return os.Open(s.runPath(run)) }

// DeleteRun deletes a stored run.
func (s *Store) DeleteRun(run Run) error { return os.Remove(s.runPath(run)) }

// Runs lists the stored runs. No PutRun may be under way.
func (s *Store) Runs() ([]Run, error) {
	files, err := os.ReadDir(s.runs)
	if err != nil {
		return nil, err
	}
	var runs []Run
	for _, file := range files {
		if !strings.Contains(file.Name(), ".run") {
			continue
		}
		run, err := parseRunName(file.Name())
		if err != nil {
			return nil, fmt.Errorf("%s: %w", filepath.Join(s.runs, file.Name()), err)
		}
		runs = append(runs, run)
	}
	return runs, nil
}
