package aggregator

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

// A folder that was put back from a snapshot is detected through the proxies.
// Each returns the last checkpoint that the aggregator signed, which is
// proof. Other signs, which are all that older proxies give, count once k operators
// show one, so that no single proxy can stop the fleet.
//
// A cluster has its own check, in continuity.go.

// behindFile is there from such proof until MarkRestored.
const behindFile = "behind.json"

// recoveredCursor holds Checkpoint.Recovered, in the register.
const recoveredCursor = "recovered"

func errBehind(dir, lacks string) error {
	return protocol.Invalidf("%w: its folder is older than what its proxies have seen, "+
		`as after a disk snapshot was put back: it lacks %s. Stop it, and run "privapprox recover --dir %s"`, errDiscontinuous, lacks, dir)
}

// CheckCurrent fails if an aggregator has found its folder to be older than
// what its proxies have seen, and MarkRestored has not been called since.
func CheckCurrent(dir string) error {
	var lacks string
	if found, err := readNote(filepath.Join(dir, behindFile), &lacks); err != nil || !found {
		return err
	}
	return errBehind(dir, lacks)
}

// halted is CheckCurrent for a running aggregator.
func (s *single) halted() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// halt ends all signing, closing and taking of runs.
func (s *single) halt(lacks string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return
	}
	s.err = errBehind(s.env.Dir, lacks)
	s.env.Log.Error("stopped work", "reason", s.err)
	if err := writeNote(filepath.Join(s.env.Dir, behindFile), lacks); err != nil {
		s.env.Log.Error("cannot record that; check the disk", "reason", err)
	}
	s.closeAlarm.Wake()
}

// suspectRollback takes one proxy's word that the folder lacks something.
func (s *single) suspectRollback(proxy peer.ID, lacks string) {
	manifest := s.env.Directory.History().Latest()
	s.mu.Lock()
	s.signs[proxy] = lacks
	signs := maps.Clone(s.signs)
	s.mu.Unlock()
	witnesses := slices.DeleteFunc(slices.Clone(manifest.Proxies), func(m fleet.Member) bool { return signs[m.ID] == "" })
	if fleet.Operators(witnesses) >= manifest.Shares {
		s.halt(lacks)
	}
}

const lacksManifests = "changes to the fleet, which the files in a proxy's manifests/ put back if copied into its own"

func (s *single) hearProxy(proxy peer.ID, request *wire.CatchUp) (protocol.Signed, error) {
	if request.Manifest > s.env.Directory.History().Latest().Version {
		// The owner may have signed it a moment ago.
		if s.env.Directory.Reload() == nil && request.Manifest > s.env.Directory.History().Latest().Version {
			s.suspectRollback(proxy, lacksManifests)
		}
	}
	if last, err := s.register.LastChange(); err == nil && request.Renewals > last {
		s.suspectRollback(proxy, "renewed certificates")
	}
	theirs, signer, err := protocol.Open[wire.Checkpoint](request.Checkpoint, protocol.KindCheckpoint)
	if err == nil && signer == s.env.Host.ID() {
		if err := s.compare(theirs); err != nil {
			return nil, err
		}
	}
	if err := s.halted(); err != nil {
		return nil, err
	}
	c, err := s.checkpoint(math.MaxInt64, math.MaxInt64)
	if err != nil {
		return nil, fmt.Errorf("the aggregator cannot read its state: %w", err)
	}
	return protocol.Sign(s.env.Host.Peerstore().PrivKey(s.env.Host.ID()), protocol.KindCheckpoint, c)
}

func (s *single) hearRun(run store.Run, l *liveQuery) error {
	switch {
	case l == nil && s.recovered == 0:
		s.suspectRollback(run.Proxy, "a query that they deliver runs of")
	case l != nil && s.skipsLostEpoch(l.snapshot(), run):
		s.suspectRollback(run.Proxy, "epochs that they have delivered")
	}
	return s.halted()
}

func (s *single) hearRevision(run store.Run, l *liveQuery, revision uint32) error {
	if revision > l.snapshot().entry.Latest().Revision {
		s.suspectRollback(run.Proxy, "a revision of a plan that devices have answered under")
	}
	return s.halted()
}

// compare halts the aggregator unless its state has grown from a checkpoint's.
func (s *single) compare(theirs *wire.Checkpoint) error {
	ours, err := s.checkpoint(theirs.Plans, theirs.LastSlot)
	if err != nil {
		return err
	}
	if theirs.FirstFree > ours.FirstFree {
		// Even after a recovery: an earlier one from the same copy skipped to the same slot.
		if err := s.register.SkipTo(theirs.FirstFree + spareSlots); err != nil {
			return err
		}
	}
	switch {
	case theirs.Recovered < ours.Recovered: // the owner has accepted that loss
	case theirs.Recovered > ours.Recovered:
		// The next recovery must be later still, whatever the clock says.
		err = s.register.SetCursor(recoveredCursor, theirs.Recovered)
		s.halt("what followed an earlier restore")
	case theirs.Manifest > ours.Manifest:
		s.halt(lacksManifests)
	case !bytes.Equal(theirs.Digest, ours.Digest):
		s.halt("queries, revisions of plans or certificates")
	case theirs.Epochs > ours.Epochs:
		s.halt("epochs that were published")
	}
	return err
}

// checkpoint describes the state, with no more than so many plans and slots.
func (s *single) checkpoint(plans, slots int64) (*wire.Checkpoint, error) {
	c := &wire.Checkpoint{Recovered: s.recovered, Manifest: s.env.Directory.History().Latest().Version}
	for _, l := range s.queries.all() {
		state := l.snapshot()
		c.Epochs += int64(state.next - state.entry.Latest().First)
	}
	c.Plans = min(plans, s.queries.length())
	documents, err := s.Documents(max(c.Plans-1, 0))
	if err != nil {
		return nil, err
	}
	var client string
	if client, c.LastSlot, err = s.register.Newest(slots); err != nil {
		return nil, err
	}
	last := []byte(client)
	if c.Plans > 0 && len(documents) > 0 {
		last = append(last, documents[0].Plan...)
	}
	digest := sha256.Sum256(last)
	c.Digest = digest[:]
	c.FirstFree, err = s.register.FirstFree()
	return c, err
}

// skipsLostEpoch reports whether a proxy takes the epoch before a run for
// delivered, to an earlier process, though the store has no trace of it.
func (s *single) skipsLostEpoch(state queryState, run store.Run) bool {
	if run.Epoch <= state.next {
		return false
	}
	before := run.Epoch - 1
	if sealed := state.entry.DueAt(before); sealed.After(s.opened) || sealed.UnixMilli() <= s.recovered {
		return false
	}
	stored, err := s.Seals(run.Query, before, []peer.ID{run.Proxy})
	if err != nil || len(stored) > 0 || !serves(s.env.Directory.History(), run.Proxy, state.entry.Query, before) {
		return false
	}
	// Read last, since an epoch's runs go when it closes.
	next, err := s.Next(run.Query)
	return err == nil && next <= before
}
