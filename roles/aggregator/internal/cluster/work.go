package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

const (
	// taskLease is how long a silent worker keeps a task from the others.
	taskLease = 4 * time.Second
	// tallyTime is how long one task's result is waited for, before the closer
	// turns to other queries and then asks again.
	tallyTime = 4 * taskLease
)

// decision is a closing, with the number of tasks that each cell is cut into.
type decision struct {
	*join.Closing
	Parts []int `json:"parts"`
}

// task is one range of message IDs in one cell.
type task struct {
	Query query.ID    `json:"query"`
	Epoch query.Epoch `json:"epoch"`
	Cell  int         `json:"cell"`
	Part  int         `json:"part"`
	// Without has the proxies whose runs earlier rounds found damaged, one a round.
	Without []peer.ID `json:"without,omitempty"`
}

// outcome is a task's result: a tally, or the proxy whose run could not be read.
type outcome struct {
	Tally   *join.Tally `json:"tally,omitempty"`
	Damaged peer.ID     `json:"damaged,omitempty"`
}

func (t task) name() string {
	return fmt.Sprintf("%s.%d.%d.%d.%d", t.Query, t.Epoch, t.Cell, t.Part, len(t.Without))
}

func (t task) tallyKey() string { return "tally." + t.name() }

func closingKey(id query.ID, epoch query.Epoch) string {
	return fmt.Sprintf("closing.%s.%d", id, epoch)
}

func (d *decision) tasks() (tasks []task) {
	for cell := range d.Parts {
		tasks = append(tasks, d.round(cell, nil)...)
	}
	return tasks
}

func (d *decision) round(cell int, without []peer.ID) (tasks []task) {
	for part := range d.Parts[cell] {
		tasks = append(tasks, task{d.Query, d.Epoch, cell, part, without})
	}
	return tasks
}

// leaveOut takes a damaged run out of this copy of the decision.
func (d *decision) leaveOut(cell int, proxy peer.ID) error {
	i := slices.IndexFunc(d.Cells[cell], func(s join.Sealer) bool { return s.ID == proxy && !s.Sealed.IsZero() })
	if i < 0 {
		return errors.New("a task's result does not fit its epoch")
	}
	d.Cells[cell][i].LeaveOut(&goneError{proxy})
	return nil
}

// Tally implements join.Store. Every aggregator calls it for every epoch, so
// that whichever is left can finish what another began.
func (c *Cluster) Tally(ctx context.Context, proposed *join.Closing) (*join.Closing, []*join.Tally, error) {
	d, mine, err := c.decide(proposed)
	// Whatever went wrong, and whatever was decided, is void if the epoch has closed meanwhile.
	if closed := c.stillOpen(proposed.Query, proposed.Epoch); closed != nil || err != nil {
		if mine && errors.Is(closed, store.ErrConflict) {
			_ = c.DeleteRuns(proposed.Query, proposed.Epoch) // only a stray record is at stake
		}
		return nil, nil, cmp.Or(closed, err)
	}
	if mine {
		if err := c.enqueue(d.tasks()); err != nil {
			return nil, nil, err
		}
	}
	tallies := make([]*join.Tally, len(d.Cells))
	for cell := range tallies {
		if tallies[cell], err = c.tallyCell(ctx, d, cell); err != nil {
			return nil, nil, err
		}
	}
	return d.Closing, tallies, nil
}

// tallyCell adds up a cell's tasks. If one meets a damaged run, all are done
// again without it, in a new round. Outcomes are written once and read in
// order, so every aggregator leaves out the same runs.
func (c *Cluster) tallyCell(ctx context.Context, d *decision, cell int) (*join.Tally, error) {
	var without []peer.ID
	sum := new(join.Tally)
	for tasks := d.round(cell, nil); len(tasks) > 0; {
		part, err := c.awaitOutcome(ctx, tasks)
		if err != nil {
			return nil, err
		}
		if part.Tally != nil {
			sum.Add(part.Tally)
			tasks = tasks[1:]
			continue
		}
		if err := d.leaveOut(cell, part.Damaged); err != nil {
			return nil, err
		}
		without = append(without, part.Damaged)
		sum = new(join.Tally)
		tasks = d.round(cell, without)
		if err := c.enqueue(tasks); err != nil {
			return nil, err
		}
	}
	return sum, nil
}

// decide returns the decision that stands, and whether this call made it.
func (c *Cluster) decide(proposed *join.Closing) (d *decision, mine bool, err error) {
	key := closingKey(proposed.Query, proposed.Epoch)
	d = &decision{proposed, make([]int, len(proposed.Cells))}
	for cell, proxies := range proposed.Cells {
		d.Parts[cell] = 1
		for _, proxy := range proxies {
			if proxy.Sealed.IsZero() {
				continue
			}
			s, _, err := get[seal](c, sealKey(store.Run{Query: proposed.Query, Epoch: proposed.Epoch, Proxy: proxy.ID}))
			if err != nil {
				return nil, false, err
			}
			if s != nil { // or else a worker reports the run as damaged
				d.Parts[cell] = max(d.Parts[cell], s.Parts)
			}
		}
	}
	if err := create(c, key, d); !errors.Is(err, store.ErrConflict) {
		return d, err == nil, err
	}
	if d, _, err = get[decision](c, key); err == nil && (d == nil || d.Closing == nil || len(d.Parts) != len(d.Cells)) {
		err = errors.New("the decision to close the epoch is gone or damaged")
	}
	return d, false, err
}

// stillOpen fails with store.ErrConflict once an epoch is closed.
func (c *Cluster) stillOpen(id query.ID, epoch query.Epoch) error {
	next, err := c.Next(id)
	if err == nil && next != epoch {
		return store.ErrConflict
	}
	return err
}

// enqueue adds the tasks that are not in the queue.
func (c *Cluster) enqueue(tasks []task) error {
	for _, t := range tasks {
		if err := publish(c, c.subject("work.%s", t.name()), t, 0); err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	return nil
}

// awaitOutcome returns the first task's result. If that takes long, whoever was to
// enqueue the tasks may have died, so it does that too.
func (c *Cluster) awaitOutcome(ctx context.Context, tasks []task) (result *outcome, err error) {
	for began := time.Now(); time.Since(began) < tallyTime; {
		round, cancel := context.WithTimeout(ctx, time.Second)
		timedOut := c.Changed.Await(round, func() bool {
			if result, _, err = get[outcome](c, tasks[0].tallyKey()); result == nil && err == nil {
				err = c.stillOpen(tasks[0].Query, tasks[0].Epoch)
			}
			return result != nil || err != nil
		})
		cancel()
		if timedOut == nil || ctx.Err() != nil {
			return result, cmp.Or(err, ctx.Err())
		}
		if err := c.enqueue(tasks); err != nil {
			return nil, err
		}
	}
	return nil, unavailable(errors.New("no worker has finished a part of the join"))
}

// Work takes tasks from the queue, one at a time, until ctx ends.
func (c *Cluster) Work(ctx context.Context) {
	for ctx.Err() == nil {
		var message jetstream.Msg
		err := c.call(func(_ context.Context, s *streams) error {
			waiting, cancel := context.WithTimeout(ctx, 2*time.Second)
			defer cancel()
			batch, err := s.tasks.Fetch(1, jetstream.FetchContext(waiting))
			if err == nil {
				message = <-batch.Messages()
			}
			return err
		})
		if message != nil {
			c.take(ctx, message)
		} else if err != nil {
			pause(ctx, 250*time.Millisecond)
		}
	}
}

// take does a task. If it fails, the lease runs out and some worker gets it again.
func (c *Cluster) take(ctx context.Context, message jetstream.Msg) {
	working, done := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for pause(working, taskLease/4) {
			_ = message.InProgress()
		}
	})
	defer renewing.Wait()
	defer done()
	if t, err := decode[task](message.Data()); err == nil && c.do(*t) == nil {
		_ = message.Ack() // unheard, the task comes again and changes nothing
	}
}

// do stores a task's outcome under the task's own key, unless there is one or the
// epoch has closed. So a task may be delivered any number of times, however late.
func (c *Cluster) do(t task) error {
	d, _, err := get[decision](c, closingKey(t.Query, t.Epoch))
	if err != nil || d == nil {
		return err
	}
	if d.Closing == nil || t.Cell < 0 || t.Cell >= min(len(d.Parts), len(d.Cells)) || d.Parts[t.Cell] < 1 || d.RecordSize < 1 {
		return errors.New("the task does not fit its epoch")
	}
	if result, _, err := get[outcome](c, t.tallyKey()); err != nil || result != nil {
		return err
	}
	var result outcome
	result.Tally, err = c.tallyPart(d, t)
	if gone, ok := errors.AsType[*goneError](err); ok {
		result.Damaged = gone.proxy
	} else if err != nil {
		return err
	}
	defer c.announce()
	if err := create(c, t.tallyKey(), result); !errors.Is(err, store.ErrConflict) {
		return err
	}
	return nil
}

func (c *Cluster) tallyPart(d *decision, t task) (*join.Tally, error) {
	for _, proxy := range t.Without {
		if err := d.leaveOut(t.Cell, proxy); err != nil {
			return nil, err
		}
	}
	width := 256 / d.Parts[t.Cell]
	tally, err := d.Join(t.Cell, func(run store.Run) (io.ReadCloser, error) {
		s, _, err := get[seal](c, sealKey(run))
		if err != nil {
			return nil, err
		}
		if s == nil {
			return nil, &goneError{run.Proxy}
		}
		return &partReader{cluster: c, run: run, chunks: s.Chunks, size: d.RecordSize, low: t.Part * width, high: (t.Part + 1) * width}, nil
	})
	if err != nil {
		return nil, err
	}
	for _, run := range tally.Runs {
		c.joined.Add(run.Shares)
	}
	return tally, nil
}
