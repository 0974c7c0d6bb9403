package live

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"privapprox/protocol"
)

const (
	maxMessage = 64 << 10 // bytes of payload
	maxBatch   = 128      // messages in one commit
)

// delivery is a message from a broker.
type delivery struct {
	paho.Message
	// arrived dates a reading that has no time of its own.
	arrived time.Time
	// again is set if it has come before, and arrived is then the first time.
	again bool
	rows  []row
}

// consume stores and acknowledges messages, those that wait in one commit. If
// it cannot store them it fails, and the broker keeps them for the next connection.
func (s *subscriber) consume(ctx context.Context, in *inbox) error {
	queue := in.queue
	for ctx.Err() == nil || len(queue) > 0 {
		var batch []*delivery
		select {
		case d := <-queue:
			batch = append(batch, d)
		case <-ctx.Done():
		}
		for len(batch) < maxBatch && len(queue) > 0 {
			batch = append(batch, <-queue)
		}
		if err := s.take(batch); err != nil {
			return fmt.Errorf("cannot store readings: %w", err)
		}
		for _, d := range batch {
			d.Ack()
		}
		in.acknowledged.Add(int64(len(batch)))
	}
	return nil
}

func (s *subscriber) take(batch []*delivery) error {
	batch = slices.DeleteFunc(slices.Clone(batch), func(d *delivery) bool {
		// A broker sets the flag only on the copy that it kept for new subscribers.
		return d.Retained() || !slices.ContainsFunc(s.config.Topics, func(filter string) bool { return overlap(filter, d.Topic()) })
	})
	if err := s.backdate(batch); err != nil {
		return err
	}
	if err := s.receipts.note(s.session(), batch); err != nil {
		return err
	}
	var fresh, again []*delivery
	for _, d := range batch {
		var err error
		if d.rows, err = s.decode(d); err != nil {
			s.refuse(err)
		} else if d.again {
			again = append(again, d)
		} else {
			fresh = append(fresh, d)
		}
	}
	if err := s.commit(again, true); err != nil {
		return err
	}
	return s.commit(fresh, false)
}

func (s *subscriber) decode(d *delivery) ([]row, error) {
	if len(d.Payload()) > maxMessage {
		return nil, fmt.Errorf("a message is longer than %d bytes, which is the limit", maxMessage)
	}
	topic := append([]string{""}, levels(d.Topic())...)
	if max(s.config.DeviceLevel, s.config.ValueLevel) >= len(topic) {
		return nil, errors.New("a topic has fewer levels than device_level or value_level; narrow topics")
	}
	return s.mapper.rows(d.Payload(), envelope{
		arrived: d.arrived, since: s.env.Clock.Now().Sub(d.arrived),
		device: topic[s.config.DeviceLevel], column: topic[s.config.ValueLevel],
	})
}

// commit refuses a message that does not fit the table, and keeps the others.
func (s *subscriber) commit(batch []*delivery, again bool) error {
	var rows []row
	for _, d := range batch {
		rows = append(rows, d.rows...)
	}
	err := s.add(rows, again)
	if !errors.Is(err, protocol.ErrInvalid) {
		return err
	}
	if len(batch) == 1 {
		s.refuse(err)
		return nil
	}
	for i := range batch {
		if err := s.commit(batch[i:i+1], again); err != nil {
			return err
		}
	}
	return nil
}
