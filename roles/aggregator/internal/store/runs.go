package store

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/roles/durable"
)

// A run's file is the bare records. Its name, QUERY_EPOCH_PROXY.runN, ends in the format's version.
const runVersion = 1

type epochKey struct {
	query query.ID
	epoch query.Epoch
}

func (s *Folder) runPath(run Run) string {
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

// PutRun implements Store.
func (s *Folder) PutRun(run Run, _ Shape, at time.Time, records io.Reader) error {
	if stored, _ := s.Seals(run.Query, run.Epoch, []peer.ID{run.Proxy}); len(stored) > 0 {
		return ErrConflict
	}
	draft, err := durable.NewDraft(s.runs)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := io.Copy(draft, records); err != nil {
		return err
	}
	if err := draft.Commit(s.runPath(run)); err != nil {
		return err
	}
	s.note(run, at)
	return nil
}

func (s *Folder) note(run Run, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := epochKey{run.Query, run.Epoch}
	if s.seals[key] == nil {
		s.seals[key] = make(map[peer.ID]time.Time)
	}
	s.seals[key][run.Proxy] = at
}

// Seals implements Store.
func (s *Folder) Seals(id query.ID, epoch query.Epoch, proxies []peer.ID) (map[peer.ID]time.Time, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seals := maps.Clone(s.seals[epochKey{id, epoch}])
	maps.DeleteFunc(seals, func(proxy peer.ID, _ time.Time) bool { return !slices.Contains(proxies, proxy) })
	return seals, nil
}

// Passed implements Store.
func (s *Folder) Passed(id query.ID, epoch query.Epoch, proxies []peer.ID) (passed []peer.ID, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, proxy := range proxies {
		for key, seals := range s.seals {
			if _, sealed := seals[proxy]; sealed && key.query == id && key.epoch > epoch {
				passed = append(passed, proxy)
				break
			}
		}
	}
	return passed, nil
}

// OpenRun reads a stored run.
func (s *Folder) OpenRun(run Run) (io.ReadCloser, error) { return os.Open(s.runPath(run)) }

// DeleteRuns implements Store.
func (s *Folder) DeleteRuns(id query.ID, epoch query.Epoch) (err error) {
	s.mu.Lock()
	seals := s.seals[epochKey{id, epoch}]
	delete(s.seals, epochKey{id, epoch})
	s.mu.Unlock()
	for proxy := range seals {
		if failure := os.Remove(s.runPath(Run{id, epoch, proxy})); !errors.Is(failure, os.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// EachRun calls f on each of a query's runs. Nothing else may use the store meanwhile.
func (s *Folder) EachRun(id query.ID, f func(run Run, at time.Time, length int64, records io.Reader) error) error {
	for key, seals := range s.seals {
		for proxy, at := range seals {
			if key.query != id {
				break
			}
			run := Run{id, key.epoch, proxy}
			file, err := os.Open(s.runPath(run))
			if err != nil {
				return err
			}
			info, err := file.Stat()
			if err == nil {
				err = f(run, at, info.Size(), file)
			}
			if err = errors.Join(err, file.Close()); err != nil {
				return err
			}
		}
	}
	return nil
}

// findRuns notes the runs that the last process left, and deletes those of closed epochs.
func (s *Folder) findRuns() error {
	files, err := os.ReadDir(s.runs)
	if err != nil {
		return err
	}
	for _, file := range files {
		if !strings.Contains(file.Name(), ".run") {
			continue
		}
		run, err := parseRunName(file.Name())
		if err != nil {
			return fmt.Errorf("%s: %w", filepath.Join(s.runs, file.Name()), err)
		}
		info, err := file.Info()
		if err != nil {
			return err
		}
		switch next, err := s.Next(run.Query); {
		case err == nil && run.Epoch >= next:
			s.note(run, info.ModTime())
		case err != nil && !errors.Is(err, sql.ErrNoRows):
			return err
		default:
			if err := os.Remove(s.runPath(run)); err != nil {
				return err
			}
		}
	}
	return nil
}
