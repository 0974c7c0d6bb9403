package aggregator

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"syscall"

	"privapprox/protocol/share"
	"privapprox/roles/aggregator/internal/store"
)

// dropDamagedRuns takes out of an epoch the runs that have decayed since they
// were stored, and reports whether there were any. Their proxies have deleted
// them, so waiting would only hold up every later epoch.
func (a *Aggregator) dropDamagedRuns(e *openEpoch) (dropped bool) {
	for proxy := range e.seals {
		run := store.Run{Query: e.entry.Query.ID, Epoch: e.epoch, Proxy: proxy}
		err := a.checkRun(run, share.RecordSize(e.entry.ShareSize()))
		if errors.Is(err, errUnsorted) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO) {
			a.env.Log.Error("a stored run is damaged, and its epoch closes without it; check the disk", "query", e.entry.Query.Name, "proxy", proxy, "reason", err)
			_ = a.store.DeleteRun(run) // or else the next start does
			delete(e.seals, proxy)
			dropped = true
		}
	}
	return dropped
}

// checkRun fails unless a stored run is whole records, in order.
func (a *Aggregator) checkRun(run store.Run, recordSize int) error {
	file, err := a.store.OpenRun(run)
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
			return errUnsorted
		}
	}
}

// noteStoring logs the first of a series of runs that the disk would not take.
func (a *Aggregator) noteStoring(err error) {
	if _, disk := errors.AsType[*fs.PathError](err); disk && !a.diskFailing.Swap(true) {
		a.env.Log.Error("cannot store runs; the proxies keep them until there is room", "reason", err)
	}
}
