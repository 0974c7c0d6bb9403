package aggregator

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
)

// serveRun takes one run, and acknowledges it once it is on disk.
func (a *Aggregator) serveRun(_ context.Context, stream network.Stream) error {
	proxy := stream.Conn().RemotePeer()
	if !a.isProxy(proxy) {
		return errNotListed
	}
	paced := link.Paced{Stream: stream}
	header, err := wire.Read[wire.RunHeader](paced, wire.SmallLimit)
	if err != nil {
		return err
	}
	if header.Records < 0 || header.RecordSize < 0 || header.Records > int64(a.config.MaxRun)/int64(max(header.RecordSize, 1)) {
		a.env.Log.Warn("refused a run over max_run", "proxy", proxy, "shares", header.Records)
		return errors.New("the run is too large")
	}
	if err := a.checkPlausible(header.Records); err != nil {
		a.env.Log.Warn("refused a run", "proxy", proxy, "reason", err)
		return err
	}
	records := &io.LimitedReader{R: paced, N: header.Records * int64(header.RecordSize)}
	var ack wire.RunAck
	ack.Next, err = a.takeRun(store.Run{Query: header.Query, Epoch: header.Epoch, Proxy: proxy}, header, records)
	if err := a.noteStoring(proxy, err); err != nil {
		ack.Refusal = err.Error()
	}
	// The proxy reads the reply only once it has written everything.
	if _, err := io.Copy(io.Discard, records); err != nil {
		return err
	}
	return wire.Write(paced, &ack)
}

// spareSlots allows for invites that the register lacks: an owner on another
// machine has not synced them, or they came after a backup.
const spareSlots = 1 << 20

// checkPlausible keeps one proxy from tying up the join with a run of more
// shares than the fleet has devices.
func (a *Aggregator) checkPlausible(shares int64) error {
	if shares <= spareSlots {
		return nil
	}
	_, slots, err := a.register.Count(nil)
	if err == nil && shares > slots+spareSlots {
		err = fmt.Errorf("it has %d shares, but only %d slots are certified", shares, slots)
	}
	return err
}

// takeRun stores a run if its epoch is open and lacks one from this proxy. It
// returns the next epoch that the proxy should deliver.
func (a *Aggregator) takeRun(run store.Run, header *wire.RunHeader, records io.Reader) (query.Epoch, error) {
	// A run is dropped for good only on the store's word.
	if err := cmp.Or(a.alone(), a.readLog()); err != nil {
		return 0, err
	}
	l := a.byID(run.Query)
	if l == nil {
		if a.rollback.recovered == 0 {
			a.suspectRollback(run.Proxy, "a query that they deliver runs of")
		}
		return run.Epoch + 1, a.behind()
	}
	if err := a.readNext(l); err != nil {
		return 0, err
	}
	if a.skipsLostEpoch(a.snapshot(l), run) {
		a.suspectRollback(run.Proxy, "epochs that they have delivered")
	}
	if err := a.behind(); err != nil {
		return 0, err
	}
	wanted, err := a.beginUpload(l, run)
	if err != nil {
		return 0, err
	}
	state := a.snapshot(l)
	switch size := share.RecordSize(state.entry.ShareSize()); {
	case wanted && header.Records > 0 && header.RecordSize != size:
		err = a.endUpload(l, run, header.Records, fmt.Errorf("its records have %d bytes, not %d", header.RecordSize, size))
	case wanted:
		sorted := &sortedRecords{from: records, size: size, left: header.Records}
		sorted.atEnd = func() error {
			if sorted.revision > a.snapshot(l).entry.Latest().Revision {
				a.suspectRollback(run.Proxy, "a revision of a plan that devices have answered under")
			}
			return a.behind()
		}
		shape := store.Shape{RecordSize: size, Records: header.Records}
		err = a.endUpload(l, run, header.Records, a.store.PutRun(run, shape, a.env.Clock.Now(), sorted))
	case run.Epoch < state.next && header.Records > 0:
		err = a.store.CountLate(run, header.Records)
	}
	if errors.Is(err, errUnsorted) {
		// Sending it again cannot mend it, and would hold up every later run.
		a.env.Log.Warn("dropped a damaged run", "proxy", run.Proxy, "query", state.entry.Query.Name, "reason", err)
		err = nil
	}
	return max(run.Epoch+1, state.next), err
}

// earlySeal is how far a proxy's clock may be ahead of the aggregator's.
const earlySeal = time.Minute

// beginUpload reports whether a run is wanted. If so, endUpload must follow.
func (a *Aggregator) beginUpload(l *liveQuery, run store.Run) (wanted bool, err error) {
	now := a.env.Clock.Now()
	a.mu.Lock()
	defer a.mu.Unlock()
	q := l.entry.Query
	switch {
	case run.Epoch < l.next, l.entry.Over(run.Epoch):
		return false, nil
	case run.Epoch >= q.EpochAt(now.Add(earlySeal)):
		return false, errors.New("that epoch has not ended; check both machines' clocks")
	case l.uploading[run.Proxy], l.closing && run.Epoch == l.next:
		return false, errors.New("busy with that query; try again")
	}
	if !a.serves(run.Proxy, q, run.Epoch) {
		return false, nil
	}
	l.uploading[run.Proxy] = true
	return true, nil
}

func (a *Aggregator) endUpload(l *liveQuery, run store.Run, shares int64, failure error) error {
	if errors.Is(failure, store.ErrConflict) {
		failure = nil // an acknowledgement was lost, and the first copy stands
	}
	if failure == nil {
		failure = a.readNext(l)
	}
	a.mu.Lock()
	delete(l.uploading, run.Proxy)
	_, included := l.seals[run.Proxy]
	closed, undecided := run.Epoch < l.next, l.closing && run.Epoch == l.next && !included
	a.mu.Unlock()
	a.closer.Wake()
	switch {
	case failure != nil:
		return failure
	case undecided:
		return errors.New("the epoch is closing; try again") // and be told whether it was late
	case closed:
		return errors.Join(a.store.CountLate(run, shares), a.store.DeleteRuns(run.Query, run.Epoch))
	}
	return nil
}

var errUnsorted = errors.New("its message IDs do not strictly increase")

// sortedRecords passes on a given number of records, and fails unless they are
// all there and in order. So one proxy's bad run cannot fail an epoch's join.
type sortedRecords struct {
	from io.Reader
	size int
	left int64
	last []byte // the ID before
	// revision is the highest in any record so far.
	revision uint32
	// atEnd may still refuse the run, once all of it has been read.
	atEnd func() error
}

// Read returns whole records. io.Copy's buffer holds many of the largest.
func (r *sortedRecords) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, cmp.Or(r.atEnd(), io.EOF)
	}
	count := int(min(r.left, int64(len(p)/r.size)))
	if count == 0 {
		return 0, io.ErrShortBuffer
	}
	p = p[:count*r.size]
	if _, err := io.ReadFull(r.from, p); err != nil {
		return 0, fmt.Errorf("the run was cut short: %s", err.Error()) // not wrapped: io.EOF would read as its end
	}
	previous := r.last
	for at := 0; at < len(p); at += r.size {
		id := p[at:][:share.IDSize]
		if bytes.Compare(previous, id) >= 0 {
			return 0, errUnsorted
		}
		previous = id
		r.revision = max(r.revision, binary.BigEndian.Uint32(p[at+share.IDSize:]))
	}
	r.last, r.left = append(r.last[:0], previous...), r.left-int64(count)
	return len(p), nil
}
