package bench

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

// encoder does what a device does between its truth and its outbox.
type encoder struct {
	mechanism *mechanism.Mechanism
	header    share.Header
	random    *mechanism.Random
	truths    []mechanism.Truth // in no order that a branch predictor can learn
	next      int
	answer    mechanism.Answer
	split     []byte
}

func newEncoder(buckets int) (*encoder, error) {
	m, err := newMechanism(buckets)
	if err != nil {
		return nil, err
	}
	e := &encoder{mechanism: m, header: share.Header{Revision: 1}, random: mechanism.NewRandom()}
	for range 4096 {
		e.truths = append(e.truths, mechanism.NewTruth(e.random.IntN(buckets)))
	}
	return e, nil
}

// encode returns the next answer's ID and shares, which the next call overwrites.
func (e *encoder) encode() []byte {
	e.next++
	if e.next == len(e.truths) {
		e.next = 0
	}
	e.mechanism.Randomize(&e.answer, e.truths[e.next], e.random)
	e.split = share.Split(e.split[:0], e.header, &e.answer, 0, shares, e.random)
	return e.split
}

// randomBytes counts what the given number of answers take from the generator,
// by finding where it then stands in the stream of a twin.
func (e encoder) randomBytes(answers int) (int, error) {
	e.random = mechanism.NewSeededRandom(1)
	for range answers {
		e.encode()
	}
	// The first word may begin with bytes that were drawn earlier.
	const word = 8
	next := make([]byte, 3*word)
	e.random.Read(next)
	stream := make([]byte, 2*word*answers*(e.mechanism.Bits()+share.Size(e.mechanism)))
	mechanism.NewSeededRandom(1).Read(stream)
	at := bytes.Index(stream, next[word:])
	if at < 0 {
		return 0, errors.New("cannot count the random bytes that an answer takes")
	}
	return at - word, nil
}

// hashInput returns as many bytes as a message ID hashes: a tag, the query, the
// epoch, the revision and the message.
func hashInput(m *mechanism.Mechanism) []byte { return make([]byte, 8+16+8+4+share.Size(m)) }

// hashEach takes the SHA-256 of input the given number of times.
func hashEach(input []byte, times int) {
	for range times {
		sha256.Sum256(input)
	}
}

// Encode times randomizing and splitting one answer. Its baseline draws as many
// bytes from the same generator, in bulk, and hashes the same input once.
func Encode(ctx context.Context, o Options) (Timing, error) {
	const block = 64 // answers whose random bytes the baseline draws at once
	e, err := newEncoder(o.Buckets)
	if err != nil {
		return Timing{}, err
	}
	drawn, err := e.randomBytes(block)
	if err != nil {
		return Timing{}, err
	}
	noise := make([]byte, drawn)
	input := hashInput(e.mechanism)
	blocks := max(1, 6000/(80+o.Buckets)) // about 1 ms a turn, which other processes seldom interrupt
	return alternate(ctx, o.pick(151, 601), blocks*block,
		timed(func() error {
			for range blocks * block {
				e.encode()
			}
			return nil
		}),
		timed(func() error {
			for range blocks {
				e.random.Read(noise)
				hashEach(input, block)
			}
			return nil
		}))
}
