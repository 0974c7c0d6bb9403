package join

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"

	"privapprox/protocol/share"
	"privapprox/roles/aggregator/internal/store"
)

// Store is a store, with the means to join the runs in it.
type Store interface {
	store.Store
	// Tally joins an epoch's runs, and returns a tally for each cell. The first
	// closing proposed for an epoch stands, and is the one returned. If the
	// epoch is closed, the error is store.ErrConflict.
	Tally(ctx context.Context, proposed *Closing) (*Closing, []*Tally, error)
}

// InProcess is the Store of a single aggregator.
type InProcess struct{ *store.Folder }

// Tally joins each cell in this process. A run that has decayed since it was
// stored is left out: its proxy has deleted it, so waiting would only hold up
// every later epoch.
func (s InProcess) Tally(_ context.Context, c *Closing) (*Closing, []*Tally, error) {
	if next, err := s.Next(c.Query); err != nil || next != c.Epoch {
		return nil, nil, cmp.Or(err, store.ErrConflict)
	}
	tallies := make([]*Tally, len(c.Cells))
	for cell := range c.Cells {
		var err error
		if tallies[cell], err = c.Join(cell, s.OpenRun); err != nil && s.dropDamaged(c, cell) {
			tallies[cell], err = c.Join(cell, s.OpenRun)
		}
		if err != nil {
			return nil, nil, err
		}
	}
	return c, tallies, nil
}

var errDisorder = errors.New("its message IDs are out of order")

func (s InProcess) dropDamaged(c *Closing, cell int) (dropped bool) {
	for i, proxy := range c.Cells[cell] {
		if proxy.Sealed.IsZero() {
			continue
		}
		err := s.checkRun(store.Run{Query: c.Query, Epoch: c.Epoch, Proxy: proxy.ID}, c.RecordSize)
		if errors.Is(err, errDisorder) || errors.Is(err, io.ErrUnexpectedEOF) ||
			errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO) {
			c.Cells[cell][i].LeaveOut(err)
			dropped = true
		}
	}
	return dropped
}

// checkRun fails unless a stored run is whole records, in order.
func (s InProcess) checkRun(run store.Run, recordSize int) error {
	file, err := s.OpenRun(run)
	if err != nil {
		return err
	}
	defer file.Close()
	reader := bufio.NewReader(file)
	var previous []byte
	for record := make([]byte, recordSize); ; previous = append(previous[:0], record[:share.IDSize]...) {
		switch _, err := io.ReadFull(reader, record); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case bytes.Compare(previous, record[:share.IDSize]) >= 0:
			return errDisorder
		}
	}
}
