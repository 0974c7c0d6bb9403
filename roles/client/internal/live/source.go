package live

import (
	"sync"
	"time"

	"privapprox/roles"
)

// Status is the state of one source, for the device's owner alone: its counts
// and times depend on the readings. They start with the process.
type Status struct {
	// Name is the URL of the broker or the endpoint.
	Name  string `json:"name"`
	Table string `json:"table"`
	// Problem says why the source takes no readings now.
	Problem string `json:"problem,omitempty"`
	// Readings counts the rows added.
	Readings    int64     `json:"readings"`
	LastReading time.Time `json:"last_reading,omitzero"`
	// Refused counts messages or requests, and Refusal is the reason for the last.
	Refused int64  `json:"refused"`
	Refusal string `json:"refusal,omitempty"`
	// RetentionProblem says why old rows could not be deleted at the last try.
	RetentionProblem string `json:"retention_problem,omitempty"`
}

// source is what MQTT and HTTP share. It logs nothing: even the number of log
// lines would tell of the readings.
type source struct {
	env    roles.Env
	store  *store
	mapper *mapper

	mu     sync.Mutex
	status Status
}

func (s *source) update(change func(*Status)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.status)
}

func (s *source) add(rows []row, again bool) error {
	if len(rows) == 0 {
		return nil
	}
	added, err := s.store.add(s.mapper, rows, again)
	if added > 0 {
		s.update(func(status *Status) {
			status.Readings += added
			status.LastReading = s.env.Clock.Now()
		})
	}
	return err
}

func (s *source) refuse(err error) {
	s.update(func(status *Status) {
		status.Refused++
		status.Refusal = err.Error()
	})
}

func (s *source) setProblem(err error) {
	s.update(func(status *Status) { status.Problem = reason(err) })
}

func reason(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
