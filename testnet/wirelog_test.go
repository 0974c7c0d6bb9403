package testnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	p2p "github.com/libp2p/go-libp2p/core/protocol"

	"privapprox/node"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/roles/aggregator"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// wireLog disturbs batches and runs, and records what crossed the wire.
type wireLog struct {
	ctx context.Context

	// mu is held through each exchange, so that they have one order.
	mu         sync.Mutex
	random     *rand.Rand // nil while the network behaves
	aggregator *aggregator.Aggregator
	hosts      map[*rig.Member]host.Host
	delayed    []wireRequest

	sender       map[wireAnswer]int             // the number of the client
	acknowledged map[heldShare]bool             // by a proxy, to a client
	handedOver   map[heldShare]bool             // in a run that the aggregator acknowledged
	inTime       map[wireAnswer]map[string]bool // the different shares that it had before closing
	disturbed    map[string]int
}

type wireAnswer struct {
	epoch query.Epoch
	id    string
}

type heldShare struct {
	proxy peer.ID
	wireAnswer
}

// wireRequest is a batch, or a run with its header.
type wireRequest struct {
	from              *rig.Member
	to                peer.ID
	protocol          p2p.ID
	certificate, body []byte
}

func newWireLog(ctx context.Context) *wireLog {
	return &wireLog{
		ctx: ctx, hosts: make(map[*rig.Member]host.Host), sender: make(map[wireAnswer]int), disturbed: make(map[string]int),
		acknowledged: make(map[heldShare]bool), handedOver: make(map[heldShare]bool), inTime: make(map[wireAnswer]map[string]bool),
	}
}

func (w *wireLog) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *wireLog) attach(m *rig.Member) {
	protocol, sends := map[node.Role]p2p.ID{node.RoleClient: wire.SharesProtocol, node.RoleProxy: wire.RunsProtocol}[m.Role]
	if !sends {
		return
	}
	m.Options.WrapHost = func(h host.Host) host.Host {
		w.locked(func() { w.hosts[m] = h })
		return tap.Outgoing(protocol, func(s network.Stream) network.Stream {
			return &loggedStream{Stream: s, log: w, request: wireRequest{from: m, to: s.Conn().RemotePeer(), protocol: protocol}}
		})(h)
	}
}

// loggedStream holds a request back until its sender asks for the reply.
type loggedStream struct {
	network.Stream
	log     *wireLog
	request wireRequest
	reply   bytes.Buffer
}

func (s *loggedStream) Write(b []byte) (int, error) {
	if s.request.protocol == wire.SharesProtocol && s.request.certificate == nil {
		s.request.certificate = slices.Clone(b)
		return s.Stream.Write(b)
	}
	s.request.body = append(s.request.body, b...)
	return len(b), nil
}

func (s *loggedStream) Read(b []byte) (int, error) {
	if request := s.request; request.body != nil {
		s.request.body = nil
		reply, err := s.log.carry(s.Stream, request)
		if err == nil {
			err = wire.WriteFrame(&s.reply, reply)
		}
		if err != nil {
			return 0, err
		}
	}
	return s.reply.Read(b)
}

func (w *wireLog) carry(stream network.Stream, request wireRequest) ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	fate := "delivered"
	if w.random != nil {
		fates := []string{"lost", "unacknowledged", "delayed", "doubled", "repeated later", fate, fate, fate}
		fate = fates[w.random.IntN(len(fates))]
	}
	w.disturbed[string(request.from.Role)+" "+fate]++
	switch fate {
	case "delivered":
		return w.exchange(stream, request)
	case "doubled":
		w.resend(request)
		return w.exchange(stream, request)
	case "repeated later":
		w.delayed = append(w.delayed, request)
		return w.exchange(stream, request)
	case "unacknowledged":
		_, _ = w.exchange(stream, request)
	case "delayed":
		w.delayed = append(w.delayed, request)
	}
	return nil, errors.New("the connection was cut")
}

// release lets each delayed request arrive with a probability.
func (w *wireLog) release(random *rand.Rand, probability float64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.delayed = slices.DeleteFunc(w.delayed, func(request wireRequest) bool {
		due := random.Float64() < probability
		if due {
			w.resend(request)
		}
		return due
	})
}

// resend loses the request if either end is down.
func (w *wireLog) resend(request wireRequest) {
	stream, err := w.hosts[request.from].NewStream(network.WithNoDial(w.ctx, "resend"), request.to, request.protocol)
	if err != nil {
		return
	}
	defer stream.Close()
	if _, err := stream.Write(request.certificate); err == nil {
		_, _ = w.exchange(stream, request)
	}
}

func (w *wireLog) exchange(stream network.Stream, request wireRequest) ([]byte, error) {
	call := func() ([]byte, error) {
		if _, err := stream.Write(request.body); err != nil {
			return nil, err
		}
		return wire.ReadFrame(stream, wire.BatchLimit, nil)
	}
	if request.protocol == wire.RunsProtocol {
		return w.logRun(request, call)
	}
	frame, err := wire.ReadFrame(bytes.NewReader(request.body), wire.BatchLimit, nil)
	if err != nil {
		return nil, err
	}
	batch, err := wire.ParseBatch(frame)
	if err != nil {
		return nil, err
	}
	reply, err := call()
	if err != nil {
		return nil, err
	}
	ack, err := wire.ParseAck(reply, batch.Len())
	for i := 0; err == nil && i < batch.Len(); i++ {
		_, id, _ := batch.Entry(i)
		answer := wireAnswer{batch.Epoch, string(id)}
		w.sender[answer] = request.from.Number
		if verdict := ack.Verdict(i); verdict == wire.Stored || verdict == wire.Duplicate {
			w.acknowledged[heldShare{request.to, answer}] = true
		}
	}
	return reply, err
}

func (w *wireLog) logRun(request wireRequest, call func() ([]byte, error)) ([]byte, error) {
	body := bytes.NewReader(request.body)
	header, err := wire.Read[wire.RunHeader](body, wire.SmallLimit)
	if err != nil {
		return nil, err
	}
	nextBefore, lateBefore, err := w.progress()
	if err != nil {
		return nil, err
	}
	reply, err := call()
	if err != nil || bytes.Contains(reply, []byte(`"refusal"`)) {
		return reply, err
	}
	nextAfter, lateAfter, err := w.progress()
	if err != nil {
		return nil, err
	}
	// If the epoch closed during the call, the aggregator's count of late shares says which came first.
	inTime := header.Epoch >= nextAfter || (header.Epoch >= nextBefore && lateAfter == lateBefore)
	if !inTime && header.Records > 0 {
		w.disturbed["late run"]++
	}
	record := make([]byte, header.RecordSize)
	for range header.Records {
		if _, err := io.ReadFull(body, record); err != nil {
			return nil, err
		}
		answer := wireAnswer{header.Epoch, string(record[:share.IDSize])}
		w.handedOver[heldShare{request.from.ID, answer}] = true
		if inTime {
			if w.inTime[answer] == nil {
				w.inTime[answer] = make(map[string]bool)
			}
			w.inTime[answer][string(record)] = true
		}
	}
	return reply, nil
}

// progress returns the oldest open epoch, and how many shares have come late.
func (w *wireLog) progress() (next query.Epoch, late int64, err error) {
	if w.aggregator == nil {
		return 0, 0, errors.New("the aggregator is down")
	}
	status, err := w.aggregator.Status()
	if err != nil {
		return 0, 0, err
	}
	for _, proxy := range status.Proxies {
		late += proxy.Late
	}
	return status.Queries[0].NextEpoch, late, nil
}
