package store

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"
	"time"

	"privapprox/protocol/share"
)

// Tally joins each cell in this process. A run that has decayed since it was
// stored is left out: its proxy has deleted it, so waiting would only hold up
// every later epoch.
func (s *Folder) Tally(_ context.Context, c *Closing) (*Closing, []*share.Tally, error) {
	if next, err := s.Next(c.Query); err != nil || next != c.Epoch {
		return nil, nil, cmp.Or(err, ErrConflict)
	}
	tallies := make([]*share.Tally, len(c.Cells))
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

func (s *Folder) dropDamaged(c *Closing, cell int) (dropped bool) {
	for i, proxy := range c.Cells[cell] {
		if proxy.Sealed.IsZero() {
			continue
		}
		err := s.checkRun(Run{c.Query, c.Epoch, proxy.ID}, c.RecordSize)
		if errors.Is(err, errDisorder) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO) {
			c.Cells[cell][i].Sealed, c.Cells[cell][i].Damage, dropped = time.Time{}, err, true
		}
	}
	return dropped
}

// checkRun fails unless a stored run is whole records, in order.
func (s *Folder) checkRun(run Run, recordSize int) error {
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
