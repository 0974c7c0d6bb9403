package cluster

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"sort"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/nats-io/nats.go/jetstream"

	"privapprox/protocol/query"
	"privapprox/roles/aggregator/internal/store"
)

const (
	// A run is cut, by the first byte of its message IDs, into a power of two of
	// parts of at least partBytes, which repay the dozen calls that a task takes.
	partBytes = 512 << 10
	maxParts  = 64
	// chunkBytes is under a server's default limit of 1 MiB. Smaller chunks cost more a byte, and larger ones no less.
	chunkBytes    = 512 << 10
	conflictPause = 5 * time.Millisecond
)

// seal says where a run is. It is written last, so the chunks of an upload that
// was cut short, or that lost to another, belong to no run.
type seal struct {
	Epoch  query.Epoch `json:"epoch"`
	At     time.Time   `json:"at"`
	Parts  int         `json:"parts"`
	Chunks []chunk     `json:"chunks"`
}

type chunk struct {
	Sequence uint64 `json:"n"`
	// First and Last are the first bytes of its first and last message IDs.
	First byte `json:"a"`
	Last  byte `json:"z"`
	// Sum is its CRC-32C. A server that loses its newest messages gives their numbers to others.
	Sum uint32 `json:"c"`
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(records []byte) uint32 { return crc32.Checksum(records, castagnoli) }

func (c *Cluster) chunkSubject(run store.Run) string {
	return c.subject("runs.%s.%d", run.Query, run.Epoch)
}

func sealKey(run store.Run) string {
	return fmt.Sprintf("seal.%s.%d.%s", run.Query, run.Epoch, run.Proxy)
}

// before returns the records whose message IDs start with a byte below limit.
func before(records []byte, size, limit int) []byte {
	return records[:size*sort.Search(len(records)/size, func(i int) bool { return int(records[i*size]) >= limit })]
}

// PutRun implements store.Store. It returns once JetStream has acknowledged all of it.
func (c *Cluster) PutRun(run store.Run, shape store.Shape, at time.Time, records io.Reader) error {
	if stored, _, err := get[seal](c, sealKey(run)); err != nil {
		return err
	} else if stored != nil {
		return store.ErrConflict
	}
	size := shape.RecordSize
	left := shape.Records * int64(shape.RecordSize)
	s := seal{Epoch: run.Epoch, At: at, Parts: 1 << (bits.Len64(uint64(min(max(left/c.partBytes, 1), maxParts))) - 1)}
	width := 256 / s.Parts
	buffer := make([]byte, min(left, int64(max(min(chunkBytes, int(c.conn.MaxPayload())-1024)/size, 1)*size)))
	for held := 0; left > 0 || held > 0; {
		more := int(min(left, int64(len(buffer)-held)))
		if _, err := io.ReadFull(records, buffer[held:held+more]); err != nil {
			return err
		}
		left -= int64(more)
		held += more
		// A chunk ends where its part does, so no two tasks read it.
		piece := before(buffer[:held], size, (int(buffer[0])/width+1)*width)
		err := c.call(func(ctx context.Context, _ *streams) error {
			ack, err := c.js.Publish(ctx, c.chunkSubject(run), piece)
			if err == nil {
				s.Chunks = append(s.Chunks, chunk{ack.Sequence, piece[0], piece[len(piece)-size], checksum(piece)})
			}
			return err
		})
		if err != nil {
			return err
		}
		held = copy(buffer, buffer[len(piece):held])
	}
	defer c.announce()
	return create(c, sealKey(run), s)
}

// Seals implements store.Store.
func (c *Cluster) Seals(id query.ID, epoch query.Epoch, proxies []peer.ID) (map[peer.ID]time.Time, error) {
	seals := make(map[peer.ID]time.Time)
	for _, proxy := range proxies {
		s, _, err := get[seal](c, sealKey(store.Run{Query: id, Epoch: epoch, Proxy: proxy}))
		if err != nil {
			return nil, err
		}
		if s != nil {
			seals[proxy] = s.At
		}
	}
	return seals, nil
}

// Passed implements store.Store. Proxies deliver in order, so the last seal stored is the latest.
func (c *Cluster) Passed(id query.ID, epoch query.Epoch, proxies []peer.ID) (passed []peer.ID, _ error) {
	for _, proxy := range proxies {
		last, _, err := get[seal](c, fmt.Sprintf("seal.%s.*.%s", id, proxy))
		if err != nil {
			return nil, err
		}
		if last != nil && last.Epoch > epoch {
			passed = append(passed, proxy)
		}
	}
	return passed, nil
}

// DeleteRuns implements store.Store. The closing goes last: while it is there,
// nobody decides on the epoch anew from the little that is left.
func (c *Cluster) DeleteRuns(id query.ID, epoch query.Epoch) error {
	return c.call(func(ctx context.Context, s *streams) error {
		purge := func(stream jetstream.Stream, format string) error {
			return stream.Purge(ctx, jetstream.WithPurgeSubject(c.subject(format, id, epoch)))
		}
		return errors.Join(purge(s.runs, "runs.%s.%d"), purge(s.state, "state.seal.%s.%d.*"),
			purge(s.state, "state.tally.%s.%d.>"), purge(s.state, "state.closing.%s.%d"))
	})
}
