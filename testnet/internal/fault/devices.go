package fault

import (
	"bytes"
	"context"
	"crypto/subtle"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"gonum.org/v1/gonum/stat/combin"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

// Epoch is what misbehaving devices know of the epoch that they answer.
type Epoch struct {
	Header    share.Header
	Mechanism *mechanism.Mechanism
	S         []mechanism.Prob // by stratum
	Shares    int
	// Proxies are those that are up.
	Proxies []peer.ID
}

// Device is what is behind one slot.
type Device struct {
	Truth   mechanism.Truth
	Stratum int
}

// Attempts counts what misbehaving devices tried.
type Attempts struct {
	// Turns counts device-epochs, and Answers what was sent in them.
	Turns, Answers int64
	// WrongLength is a part of Answers.
	WrongLength int64
	Verdicts    Verdicts
}

const (
	// passes is how often a duplicating device goes through the choices of proxies.
	passes = 2
	// mostChoices covers every choice up to 4 of 7. Beyond, that many are drawn.
	mostChoices = 35
)

// Duplicate has each sampled device send a fresh, honestly randomized answer
// through every choice of proxies, under its own slot alone.
func (e Epoch) Duplicate(ctx context.Context, g *Gateway, devices []Device, attempts *Attempts) error {
	random := mechanism.NewRandom()
	offers := Offers{}
	var answer mechanism.Answer
	for slot, device := range devices {
		if !random.Chance(e.S[device.Stratum]) {
			continue
		}
		attempts.Turns++
		for _, route := range slices.Repeat(e.routes(random), passes) {
			e.Mechanism.Randomize(&answer, device.Truth, random)
			offers.Add(uint32(slot), share.Split(nil, e.Header, &answer, device.Stratum, e.Shares, random), route)
			attempts.Answers++
		}
	}
	return g.Send(ctx, e.Header, offers, attempts.Verdicts)
}

// Malform has every device send an answer that is a byte too long or, for every
// second one under subset, all ones. Both have a correct message ID.
func (e Epoch) Malform(ctx context.Context, g *Gateway, devices []Device, attempts *Attempts) error {
	random := mechanism.NewRandom()
	allOnes := Offers{}
	tooLong := Offers{}
	ones := bytes.Repeat([]byte{0xff}, e.Mechanism.Bytes())
	ones[len(ones)-1] >>= 8*len(ones) - e.Mechanism.Bits()
	for slot := range devices {
		attempts.Turns++
		attempts.Answers++
		if slot%2 == 0 && e.Mechanism.Params().Kind == mechanism.Subset {
			allOnes.Add(uint32(slot), e.forge(ones, share.Size(e.Mechanism), random), e.route(random))
		} else {
			tooLong.Add(uint32(slot), e.forge(ones, share.Size(e.Mechanism)+1, random), e.route(random))
			attempts.WrongLength++
		}
	}
	if err := g.Send(ctx, e.Header, allOnes, attempts.Verdicts); err != nil {
		return err
	}
	return g.Send(ctx, e.Header, tooLong, attempts.Verdicts)
}

// forge splits bits that no mechanism gave, which share.Split cannot be made to do.
func (e Epoch) forge(bits []byte, size int, random *mechanism.Random) []byte {
	message := make([]byte, size)
	pads := make([]byte, (e.Shares-1)*size)
	random.Read(message[copy(message, bits)+1:]) // stratum 0, then the nonce
	id := e.Header.ID(message)
	random.Read(pads)
	for pad := range slices.Chunk(pads, size) {
		subtle.XORBytes(message, message, pad)
	}
	return slices.Concat(id[:], pads, message)
}

func (e Epoch) route(random *mechanism.Random) []peer.ID {
	route := slices.Clone(e.Proxies)
	random.Shuffle(len(route), func(i, j int) { route[i], route[j] = route[j], route[i] })
	return route[:e.Shares]
}

// routes returns the choices of proxies, in random order.
func (e Epoch) routes(random *mechanism.Random) (routes [][]peer.ID) {
	if combin.Binomial(len(e.Proxies), e.Shares) > mostChoices {
		for range mostChoices {
			routes = append(routes, e.route(random))
		}
		return routes
	}
	for _, choice := range combin.Combinations(len(e.Proxies), e.Shares) {
		route := make([]peer.ID, len(choice))
		for i, proxy := range choice {
			route[i] = e.Proxies[proxy]
		}
		routes = append(routes, route)
	}
	random.Shuffle(len(routes), func(i, j int) { routes[i], routes[j] = routes[j], routes[i] })
	return routes
}
