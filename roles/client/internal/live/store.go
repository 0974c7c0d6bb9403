package live

import (
	"context"
	"database/sql/driver"
	"errors"
	"strings"
	"sync"
	"time"

	"privapprox/protocol"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/intake/table"
)

// store is the client's own database, shared by its sources.
type store struct {
	mu sync.Mutex
	db *table.DB
}

func openStore(path string) (*store, error) {
	// A commit that has begun is finished even while the client stops.
	db, err := table.Open(context.Background(), path)
	if err != nil {
		return nil, err
	}
	if !db.Owned() {
		return nil, errors.Join(protocol.Invalidf("%s is another program's database, "+
			"and live sources write only to one that privapprox made; "+
			"in config.toml set database to a new file, or delete [[client.mqtt]] and [client.http]", path), db.Close())
	}
	return &store{db: db}, nil
}

// write commits all that fill gives to a source's table, or none of it. With
// again, rows that the table has already are dropped.
func (s *store) write(m *mapper, again bool, fill func(*table.Writer) error) (added int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w, err := s.db.Begin(m.table(), table.Shape{Time: true, Device: m.hasDevice})
	if err != nil {
		return 0, err
	}
	defer w.Rollback()
	if err := fill(w); err != nil {
		return 0, err
	}
	result, err := w.Commit(again)
	return result.Added, err
}

// add writes rows. A fault of theirs matches protocol.ErrInvalid.
func (s *store) add(m *mapper, rows []row, again bool) (added int64, err error) {
	return s.write(m, again, func(w *table.Writer) error {
		var values []driver.Value
		for _, r := range rows {
			clear(values)
			for _, f := range r.fields {
				i, err := w.Column(f.Name)
				if errors.Is(err, protocol.ErrInvalid) {
					return &record.Error{Line: r.line, Message: err.Error()}
				} else if err != nil {
					return err
				}
				if i == len(values) {
					values = append(values, nil)
				}
				values[i] = f.Value
			}
			if err := w.Add(r.at, r.device, values); err != nil {
				return err
			}
		}
		return nil
	})
}

// define makes a source's table, with the columns that its mapping lists. A
// gateway's devices share them, so one that a reading added would show in
// every device's answer.
func (s *store) define(m *mapper) error {
	_, err := s.write(m, false, func(w *table.Writer) error {
		for _, name := range m.Columns {
			if validName(name) && !reserved(name) && !strings.EqualFold(name, m.DeviceField) && !strings.EqualFold(name, m.TimeField) {
				if _, err := w.Column(name); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return err
}

func (s *store) deleteBefore(name string, before time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.db.DeleteBefore(name, before)
	return err
}
