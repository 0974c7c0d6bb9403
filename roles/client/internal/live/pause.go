package live

import (
	"context"
	"errors"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
)

// MQTT 3.1.1 tells neither a message's age nor where a backlog ends. So once a
// pause is over, any message of a session that lived through it may have been
// taken during it. Such messages are dated within the pause, where no answer
// reads them. When the broker has no more, the session is replaced by a new one.

// These follow the machine's clock.
const (
	// quiet is how long a broker must send nothing to count as emptied.
	quiet = 500 * time.Millisecond
	// busyTurns is how many times quiet may pass before the subscriptions are ended to get it.
	busyTurns = 4
)

var errEmptied = errors.New("starting a new session after a pause")

// stalePause returns the last instant of the latest pause that has ended, if
// the session is older than that end. Otherwise it returns zero.
func (s *subscriber) stalePause() (time.Time, error) {
	paused, err := s.lastPaused()
	if err != nil || paused.IsZero() {
		return time.Time{}, err
	}
	if newer, err := s.receipts.beganAfter(s.session(), paused); err != nil || newer {
		return time.Time{}, err
	}
	return paused, nil
}

// backdate moves into the pause each delivery that may have been held since then.
func (s *subscriber) backdate(batch []*delivery) error {
	paused, err := s.stalePause()
	for _, d := range batch {
		if !paused.IsZero() && d.arrived.After(paused) {
			d.arrived = paused
		}
	}
	return err
}

// watchPauses returns errEmptied once the session has outlived a pause and the
// broker has handed over what it held.
func (s *subscriber) watchPauses(ctx context.Context, client paho.Client, in *inbox) error {
	for turns := 0; ; {
		received := in.received.Load()
		idle := received == in.acknowledged.Load()
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(quiet):
		}
		paused, err := s.stalePause()
		if err != nil {
			return err
		}
		if paused.IsZero() {
			continue
		}
		if idle && received == in.received.Load() {
			return errEmptied
		}
		turns++
		if turns == busyTurns {
			if err := await(ctx, client.Unsubscribe(disjoint(s.config.Topics)...)); err != nil {
				return err
			}
		}
	}
}
