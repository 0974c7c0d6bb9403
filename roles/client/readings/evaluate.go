package readings

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"sync"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client/internal/sandbox"
)

// An Outcome holds the true answers of one epoch. The counts depend on the
// readings: they are for the owner's eyes, and never for a metric or a peer.
type Outcome struct {
	// Truths has one entry for each device, whatever went wrong.
	Truths []mechanism.Truth
	// Numbers has, under a query with a range, what each truth was rounded from. Nil is "no value".
	Numbers []*Number
	// These count the devices that have "no value" because the SQL or the source
	// failed, because the device used up its allowance, and because the context
	// ended first, the rows of all could not be kept, or a gateway could not read them.
	Failed, TimedOut, Unreached int
	// Err is trouble with the source or with compiling the SQL. It holds no readings.
	// Devices can have values in spite of it, as when a summed query reads a column that no row has.
	Err error
}

// Evaluate runs q's SQL for each of the distinct devices, in the order given,
// on its rows from the epoch's start less the lookback up to the epoch's end.
// A query with a range needs its plan's grid.
//
// It returns as soon as ctx ends, so that the time at which a device sends does
// not depend on its data. The device whose turn it is then finishes in the
// background, and its result is dropped.
func (s Source) Evaluate(ctx context.Context, q *query.Query, epoch query.Epoch, scope Scope, devices []string) Outcome {
	p := newProgress(len(devices))
	if q.Range != nil {
		p.outcome.Numbers = make([]*Number, len(devices))
	}
	// The worker can outlive this call, so it gets its own copies.
	own := *q
	devices = slices.Clone(devices)
	scope.Tables = slices.Clone(scope.Tables)
	scope.Columns = slices.Clone(scope.Columns)
	detach(ctx, func() {
		if err := s.evaluate(ctx, &own, epoch, scope, devices, p); err != nil && ctx.Err() == nil {
			p.fail(err)
		}
	})
	return p.take()
}

func (s Source) evaluate(ctx context.Context, q *query.Query, epoch query.Epoch, scope Scope, devices []string, p *progress) error {
	if !s.Gateway && len(devices) > 1 {
		return fmt.Errorf("%s holds one device's readings, but %d devices are to answer from it; "+
			"run the client as a gateway", s.Path, len(devices))
	}
	e, err := s.newEvaluator(ctx, q, epoch, scope)
	if err != nil {
		return err
	}
	defer e.close()
	p.note(e.scanner.db.lacks)
	if len(devices) == 0 {
		return nil
	}
	return s.unread(e.answerAll(ctx, devices, p))
}

// An unreadError is a gateway's failure to read its rows. One device's row can be
// the cause, so the others must not give a "no value" that would be counted.
type unreadError struct{ error }

func (e unreadError) Unwrap() error { return e.error }

func (s Source) unread(err error) error {
	if err == nil || !s.Gateway {
		return err
	}
	return unreadError{err}
}

// An evaluator answers one query for one epoch.
type evaluator struct {
	scanner   scanner
	box       *sandbox.Box
	query     *query.Query
	allowance sandbox.Allowance // of each device
	binner    *binner
	turn      turn
}

func (s Source) newEvaluator(ctx context.Context, q *query.Query, epoch query.Epoch, scope Scope) (*evaluator, error) {
	binner, err := s.newBinner(q)
	if err != nil {
		return nil, err
	}
	if err := binner.readLabels(ctx, s); err != nil {
		return nil, err
	}
	db, box, err := s.prepare(ctx, q, scope)
	if err != nil {
		return nil, err
	}
	box.Keep(binner.column)
	allowance := sandbox.Allowance{Time: scope.timeLimit()}
	if s.Gateway {
		allowance = sandbox.Counted(allowance.Time)
	}
	return &evaluator{scanner: newScanner(db, box.Reads(), q, epoch, scope), box: box, query: q, binner: binner, allowance: allowance}, nil
}

func (e *evaluator) close() {
	e.turn.end()
	e.box.Close()
	e.scanner.db.close()
}

func (e *evaluator) answerAll(ctx context.Context, devices []string, p *progress) error {
	found, err := e.scanner.scan(ctx, devices, e.allowance)
	if err != nil {
		return err
	}
	defer found.close()
	p.note(found.problem)
	// The SQL is deterministic, so all the devices without rows have one result.
	withoutRows := sync.OnceValues(func() (result, error) {
		return e.answer(ctx, deviceRows{tables: make([]sandbox.Rows, len(e.scanner.tables))}, nil)
	})
	for _, device := range devices {
		d, err := found.nextDevice()
		if err != nil {
			return err
		}
		var r result
		if d.rows == 0 && d.excess == nil {
			r, err = withoutRows()
		} else {
			r, err = e.answer(ctx, d, nil)
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		truth, number := e.binner.bins(r, device)
		p.record(truth, number, err)
	}
	return nil
}

// answer gives "no value" with any error, and that error can quote a reading.
// If observe is not nil, it sees each value that the SQL returns.
func (e *evaluator) answer(ctx context.Context, d deviceRows, observe func(driver.Value)) (result, error) {
	if d.excess != nil {
		return result{}, d.excess
	}
	if err := e.turn.take(ctx); err != nil {
		return result{}, err
	}
	var r result
	err := e.box.Run(d.tables, max(e.query.MaxBuckets, 1), e.allowance, func(value driver.Value) {
		if observe != nil {
			observe(value)
		}
		e.binner.add(&r, value)
	})
	if err != nil {
		return result{}, err
	}
	r.group = groupText(e.box.Kept())
	return r, nil
}

// progress is an Outcome that a worker fills in, device by device, until the caller takes it.
type progress struct {
	mu      sync.Mutex
	outcome Outcome
	taken   bool
}

func newProgress(devices int) *progress {
	return &progress{outcome: Outcome{Truths: make([]mechanism.Truth, devices), Unreached: devices}}
}

// record keeps only the kind of err, since its text can quote a reading.
func (p *progress) record(truth mechanism.Truth, number *Number, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.taken {
		return
	}
	o := &p.outcome
	o.Truths[len(o.Truths)-o.Unreached] = truth
	if number != nil {
		o.Numbers[len(o.Truths)-o.Unreached] = number
	}
	o.Unreached--
	if errors.Is(err, sandbox.ErrSteps) || errors.Is(err, sandbox.ErrTime) {
		o.TimedOut++
	} else if err != nil {
		o.Failed++
	}
}

// note keeps err, which may be nil, for the owner. It fails no device.
func (p *progress) note(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.outcome.Err = errors.Join(p.outcome.Err, err)
}

func (p *progress) fail(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	o := &p.outcome
	o.Err = err
	if !errors.Is(err, errSpool) && !errors.As(err, new(unreadError)) {
		o.Failed += o.Unreached
		o.Unreached = 0
	}
}

func (p *progress) take() Outcome {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.taken = true
	return p.outcome
}
