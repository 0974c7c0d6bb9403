package aggregator

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
)

// Nothing in a folder shows that it was put back from a snapshot, but its proxies
// remember. Each returns the last checkpoint that the aggregator signed, which is
// proof. Other signs, which are all that older proxies give, count once k operators
// show one, so that no single proxy can stop the fleet.
//
// A cluster has its own check, in continuity.go.

// behindFile is there from such proof until MarkRestored.
const behindFile = "behind.json"

// recoveredCursor holds Checkpoint.Recovered, in the register.
const recoveredCursor = "recovered"

// rollback is what the proxies have shown.
type rollback struct {
	// recovered is Checkpoint.Recovered. It and started are set before any peer is served.
	recovered int64
	started   time.Time

	mu    sync.Mutex
	signs map[peer.ID]string
	err   error
}

func errBehind(dir, lacks string) error {
	return protocol.Invalidf("%w: its folder is older than what its proxies have seen, as after a disk snapshot was put back: it lacks %s. "+
		`Stop it, and run "privapprox recover --dir %s"`, errDiscontinuous, lacks, dir)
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

// behind is CheckCurrent for a running aggregator.
func (a *Aggregator) behind() error {
	a.rollback.mu.Lock()
	defer a.rollback.mu.Unlock()
	return a.rollback.err
}

// halt ends all signing, closing and taking of runs.
func (a *Aggregator) halt(lacks string) {
	r := &a.rollback
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil {
		return
	}
	r.err = errBehind(a.env.Dir, lacks)
	a.env.Log.Error("stopped work", "reason", r.err)
	if err := writeNote(filepath.Join(a.env.Dir, behindFile), lacks); err != nil {
		a.env.Log.Error("cannot record that; check the disk", "reason", err)
	}
	a.closer.Wake()
}

// suspectRollback takes one proxy's word that the folder lacks something.
func (a *Aggregator) suspectRollback(proxy peer.ID, lacks string) {
	if a.cluster != nil {
		return
	}
	manifest := a.env.Directory.History().Latest()
	r := &a.rollback
	r.mu.Lock()
	r.signs[proxy] = lacks
	signs := maps.Clone(r.signs)
	r.mu.Unlock()
	witnesses := slices.DeleteFunc(slices.Clone(manifest.Proxies), func(m fleet.Member) bool { return signs[m.ID] == "" })
	if fleet.Operators(witnesses) >= manifest.Shares {
		a.halt(lacks)
	}
}

const lacksManifests = "changes to the fleet, which the files in a proxy's manifests/ put back if copied into its own"

// hearProxy looks for signs in a proxy's catch-up.
func (a *Aggregator) hearProxy(proxy peer.ID, request *wire.CatchUp) error {
	if a.cluster != nil {
		return nil
	}
	if request.Manifest > a.env.Directory.History().Latest().Version {
		// The owner may have signed it a moment ago.
		if a.env.Directory.Reload() == nil && request.Manifest > a.env.Directory.History().Latest().Version {
			a.suspectRollback(proxy, lacksManifests)
		}
	}
	if last, err := a.register.LastChange(); err == nil && request.Renewals > last {
		a.suspectRollback(proxy, "renewed certificates")
	}
	if theirs, signer, err := protocol.Open[wire.Checkpoint](request.Checkpoint, protocol.KindCheckpoint); err == nil && signer == a.env.Host.ID() {
		if err := a.compare(theirs); err != nil {
			return err
		}
	}
	return a.behind()
}

// compare halts the aggregator unless its state has grown from a checkpoint's.
func (a *Aggregator) compare(theirs *wire.Checkpoint) error {
	ours, err := a.checkpoint(theirs.Plans, theirs.LastSlot)
	if err != nil {
		return err
	}
	if theirs.FirstFree > ours.FirstFree {
		// Even after a recovery: an earlier one from the same copy skipped to the same slot.
		if err := a.register.SkipTo(theirs.FirstFree + spareSlots); err != nil {
			return err
		}
	}
	switch {
	case theirs.Recovered < ours.Recovered: // the owner has accepted that loss
	case theirs.Recovered > ours.Recovered:
		// The next recovery must be later still, whatever the clock says.
		err = a.register.SetCursor(recoveredCursor, theirs.Recovered)
		a.halt("what followed an earlier restore")
	case theirs.Manifest > ours.Manifest:
		a.halt(lacksManifests)
	case !bytes.Equal(theirs.Digest, ours.Digest):
		a.halt("queries, revisions of plans or certificates")
	case theirs.Epochs > ours.Epochs:
		a.halt("epochs that were published")
	}
	return err
}

// checkpoint describes the state, with no more than so many plans and slots.
func (a *Aggregator) checkpoint(plans, slots int64) (*wire.Checkpoint, error) {
	c := &wire.Checkpoint{Recovered: a.rollback.recovered, Manifest: a.env.Directory.History().Latest().Version}
	for _, l := range a.all() {
		state := a.snapshot(l)
		c.Epochs += int64(state.next - state.entry.Latest().First)
	}
	a.reading.Lock()
	c.Plans = min(plans, a.logLength)
	a.reading.Unlock()
	documents, err := a.store.Documents(max(c.Plans-1, 0))
	if err != nil {
		return nil, err
	}
	var client string
	if client, c.LastSlot, err = a.register.Newest(slots); err != nil {
		return nil, err
	}
	last := []byte(client)
	if c.Plans > 0 && len(documents) > 0 {
		last = append(last, documents[0].Plan...)
	}
	digest := sha256.Sum256(last)
	c.Digest = digest[:]
	c.FirstFree, err = a.register.FirstFree()
	return c, err
}

// signCheckpoint returns what a proxy should keep, or nil in a cluster.
func (a *Aggregator) signCheckpoint() (protocol.Signed, error) {
	if a.cluster != nil {
		return nil, nil
	}
	c, err := a.checkpoint(math.MaxInt64, math.MaxInt64)
	if err != nil {
		return nil, fmt.Errorf("the aggregator cannot read its state: %w", err)
	}
	return protocol.Sign(a.env.Host.Peerstore().PrivKey(a.env.Host.ID()), protocol.KindCheckpoint, c)
}

// skipsLostEpoch reports whether a proxy takes the epoch before a run for
// delivered, to an earlier process, though the store has no trace of it.
func (a *Aggregator) skipsLostEpoch(state liveQuery, run store.Run) bool {
	if a.cluster != nil || run.Epoch <= state.next {
		return false
	}
	before := run.Epoch - 1
	if sealed := state.entry.SealAt(before); sealed.After(a.rollback.started) || sealed.UnixMilli() <= a.rollback.recovered {
		return false
	}
	stored, err := a.store.Seals(run.Query, before, []peer.ID{run.Proxy})
	if err != nil || len(stored) > 0 || !a.serves(run.Proxy, state.entry.Query, before) {
		return false
	}
	// Read last, since an epoch's runs go when it closes.
	next, err := a.store.Next(run.Query)
	return err == nil && next <= before
}

// serves reports whether a proxy is in an epoch's manifest.
func (a *Aggregator) serves(proxy peer.ID, q *query.Signed, epoch query.Epoch) bool {
	manifest, ok := a.env.Directory.History().At(q.Start(epoch))
	if ok {
		_, ok = fleet.Find(manifest.Proxies, proxy)
	}
	return ok
}
