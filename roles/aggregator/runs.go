package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
	"privapprox/roles/internal/link"
)

// serveRun takes one run, and acknowledges it once it is on disk.
func (c *closer) serveRun(_ context.Context, stream network.Stream) error {
	proxy := stream.Conn().RemotePeer()
	if !isProxy(c.env.Directory.History(), proxy, c.env.Clock.Now()) {
		return errNotListed
	}
	paced := link.Paced{Stream: stream}
	header, err := wire.Read[wire.RunHeader](paced, wire.SmallLimit)
	if err != nil {
		return err
	}
	if header.Records < 0 || header.RecordSize < 0 || header.Records > int64(c.config.MaxRun)/int64(max(header.RecordSize, 1)) {
		c.env.Log.Warn("refused a run over max_run", "proxy", proxy, "shares", header.Records)
		return errors.New("the run is too large")
	}
	if err := c.checkPlausible(header.Records); err != nil {
		c.env.Log.Warn("refused a run", "proxy", proxy, "reason", err)
		return err
	}
	records := &io.LimitedReader{R: paced, N: header.Records * int64(header.RecordSize)}
	var ack wire.RunAck
	ack.Next, err = c.takeRun(store.Run{Query: header.Query, Epoch: header.Epoch, Proxy: proxy}, header, records)
	if err := c.noteStoring(proxy, err); err != nil {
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
func (c *closer) checkPlausible(shares int64) error {
	if shares <= spareSlots {
		return nil
	}
	_, slots, err := c.register.Count(nil)
	if err == nil && shares > slots+spareSlots {
		err = fmt.Errorf("it has %d shares, but only %d slots are certified", shares, slots)
	}
	return err
}

// takeRun stores a run if its epoch is open and lacks one from this proxy. It
// returns the next epoch that the proxy should deliver.
func (c *closer) takeRun(run store.Run, header *wire.RunHeader, records io.Reader) (query.Epoch, error) {
	// Read the log first: the run of an unknown query is acknowledged and dropped.
	if err := cmp.Or(c.store.takesRuns(), c.queries.readLog()); err != nil {
		return 0, err
	}
	l := c.queries.byID(run.Query)
	if l == nil {
		return run.Epoch + 1, c.store.hearRun(run, nil)
	}
	if err := c.queries.readNext(l); err != nil {
		return 0, err
	}
	if err := c.store.hearRun(run, l); err != nil {
		return 0, err
	}
	wanted, err := c.beginUpload(l, run)
	if err != nil {
		return 0, err
	}
	state := l.snapshot()
	kind := join.KindOf(state.entry.Latest().Scheme)
	switch size := kind.RecordSize(); {
	case wanted && header.Records > 0 && header.RecordSize != size:
		err = c.endUpload(l, run, header.Records, fmt.Errorf("its records have %d bytes, not %d", header.RecordSize, size))
	case wanted:
		checked := kind.Check(records, header.Records, func(revision uint32) error {
			return c.store.hearRevision(run, l, revision)
		})
		shape := store.Shape{RecordSize: size, Records: header.Records}
		err = c.endUpload(l, run, header.Records, c.store.PutRun(run, shape, c.env.Clock.Now(), checked))
	case run.Epoch < state.next && header.Records > 0:
		err = c.store.CountLate(run, header.Records)
	}
	if errors.Is(err, join.ErrMalformed) {
		// Sending it again cannot mend it, and would hold up every later run.
		c.env.Log.Warn("dropped a damaged run", "proxy", run.Proxy, "query", state.entry.Query.Name, "reason", err)
		err = nil
	}
	return max(run.Epoch+1, state.next), err
}

// earlySeal is how far a proxy's clock may be ahead of the aggregator's.
const earlySeal = time.Minute

// beginUpload reports whether a run is wanted. If so, endUpload must follow.
func (c *closer) beginUpload(live *liveQuery, run store.Run) (wanted bool, err error) {
	now := c.env.Clock.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	l := c.stateOf(live)
	q := l.entry.Query
	switch {
	case run.Epoch < l.next, l.entry.Over(run.Epoch):
		return false, nil
	case run.Epoch >= q.EpochAt(now.Add(earlySeal)):
		return false, errors.New("that epoch has not ended; check both machines' clocks")
	case l.uploading[run.Proxy], l.closing && run.Epoch == l.next:
		return false, errors.New("busy with that query; try again")
	}
	if !serves(c.env.Directory.History(), run.Proxy, q, run.Epoch) {
		return false, nil
	}
	l.uploading[run.Proxy] = true
	return true, nil
}

func (c *closer) endUpload(l *liveQuery, run store.Run, shares int64, failure error) error {
	if errors.Is(failure, store.ErrConflict) {
		failure = nil // an acknowledgement was lost, and the first copy stands
	}
	if failure == nil {
		failure = c.queries.readNext(l)
	}
	c.mu.Lock()
	s := c.stateOf(l)
	delete(s.uploading, run.Proxy)
	_, included := s.seals[run.Proxy]
	closed := run.Epoch < s.next
	undecided := s.closing && run.Epoch == s.next && !included
	c.mu.Unlock()
	c.closeAlarm.Wake()
	switch {
	case failure != nil:
		return failure
	case undecided:
		return errors.New("the epoch is closing; try again") // the next attempt learns whether it was late
	case closed:
		return errors.Join(c.store.CountLate(run, shares), c.store.DeleteRuns(run.Query, run.Epoch))
	}
	return nil
}
