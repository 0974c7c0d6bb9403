// Package parcel holds a client's split answers for one epoch, and decides
// which proxy may be sent which share.
//
// It keeps the rule on which an answer's secrecy rests: an operator that has
// been assigned one share of an answer is never assigned another.
package parcel

import (
	"slices"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
)

// Parcel is everything needed to send an epoch's answers, or to send the same
// bytes again after a restart.
type Parcel struct {
	Label
	// Slots has one slot for each answer, in ascending order.
	Slots []uint32
	// Answers holds, for each slot, the message ID and then the k shares.
	Answers []byte
	// Routes[answer·len(Proxies)+proxy] is the share, counted from 1, that the
	// proxy is assigned; 0 if none. A route is on disk before it is used, and
	// never changes.
	Routes []byte

	// acked[answer] has bit i set once share i+1 is acknowledged. It is not
	// stored: after a restart the shares are sent again, and found duplicate.
	acked []uint16
}

// Label is the part of a parcel that is common to its answers.
type Label struct {
	Header    share.Header   `json:"header"`
	Shares    int            `json:"shares"`
	ShareSize int            `json:"share_size"`
	Proxies   []fleet.Member `json:"proxies"`
	SendAt    time.Time      `json:"send_at"`
	SealAt    time.Time      `json:"seal_at"`
	// Pauses is how many the owner had made when the job began. One more drops the parcel.
	Pauses int `json:"pauses,omitempty"`
}

// Grow makes room for more answers.
func (p *Parcel) Grow(answers int) {
	p.Slots, p.Answers = slices.Grow(p.Slots, answers), slices.Grow(p.Answers, answers*p.answerSize())
}

// Add splits a randomized answer and appends it.
func (p *Parcel) Add(slot uint32, answer *mechanism.Answer, stratum int, random *mechanism.Random) {
	p.Slots = append(p.Slots, slot)
	p.Answers = share.Split(p.Answers, p.Header, answer, stratum, p.Shares, random)
}

// Void makes every answer fail its message ID, so that the aggregator counts it as
// lost. A proxy cannot tell, since each share alone stays random.
func (p *Parcel) Void() {
	for end := p.answerSize(); end <= len(p.Answers); end += p.answerSize() {
		p.Answers[end-1] ^= 1
	}
}

func (p *Parcel) answerSize() int { return share.IDSize + p.Shares*p.ShareSize }

func (p *Parcel) routes(answer int) []byte { return p.Routes[answer*len(p.Proxies):][:len(p.Proxies)] }

// Whole reports whether the parts of a parcel read from disk fit each other.
func (p *Parcel) Whole() bool {
	return p.Shares >= 2 && p.Shares <= fleet.MaxShares && p.ShareSize > 0 &&
		len(p.Answers) == len(p.Slots)*p.answerSize() && len(p.Routes) == len(p.Slots)*len(p.Proxies) &&
		!slices.ContainsFunc(p.Routes, func(route byte) bool { return int(route) > p.Shares })
}

// Route gives each answer's shares to k proxies of k operators, picked at
// random for each answer. Only usable proxies are picked, unless they have too
// few operators. The parcel's proxies must have k operators.
func (p *Parcel) Route(usable []bool, random *mechanism.Random) {
	var order []int
	var candidates []fleet.Member
	for i, proxy := range p.Proxies {
		if usable[i] {
			order, candidates = append(order, i), append(candidates, proxy)
		}
	}
	if fleet.Operators(candidates) < p.Shares {
		order = order[:0]
		for i := range p.Proxies {
			order = append(order, i)
		}
	}
	p.Routes = make([]byte, len(p.Slots)*len(p.Proxies))
	for answer := range p.Slots {
		routes := p.routes(answer)
		for i, piece := 0, byte(1); int(piece) <= p.Shares; i++ {
			j := i + random.IntN(len(order)-i)
			order[i], order[j] = order[j], order[i]
			if p.assign(routes, order[i], piece) {
				piece++
			}
		}
	}
}

// assign routes a share to a proxy, unless the proxy has a route already or
// its operator is bound to another share. It is the only writer of Routes.
func (p *Parcel) assign(routes []byte, proxy int, piece byte) bool {
	for other, bound := range routes {
		if bound != 0 && (other == proxy || (bound != piece && p.Proxies[other].Operator == p.Proxies[proxy].Operator)) {
			return false
		}
	}
	routes[proxy] = piece
	return true
}

// Failover gives each unacknowledged share one more route, to a usable proxy
// that may have it. It reports whether it added any.
func (p *Parcel) Failover(usable []bool, random *mechanism.Random) (added bool) {
	for answer := range p.Slots {
		for piece := byte(1); int(piece) <= p.Shares; piece++ {
			if p.isAcked(answer, piece) {
				continue
			}
			first := random.IntN(len(p.Proxies))
			for i := range p.Proxies {
				if proxy := (first + i) % len(p.Proxies); usable[proxy] && p.assign(p.routes(answer), proxy, piece) {
					added = true
					break
				}
			}
		}
	}
	return added
}

func (p *Parcel) isAcked(answer int, piece byte) bool {
	return p.acked != nil && p.acked[answer]&(1<<(piece-1)) != 0
}

// Owed returns the answers whose share for a proxy nobody has acknowledged.
func (p *Parcel) Owed(proxy int) []int {
	var owed []int
	for answer := range p.Slots {
		if piece := p.routes(answer)[proxy]; piece != 0 && !p.isAcked(answer, piece) {
			owed = append(owed, answer)
		}
	}
	return owed
}

// Fill puts a proxy's shares of the given answers into a batch, as many as fit.
func (p *Parcel) Fill(batch *wire.Batch, proxy int, answers []int) {
	batch.Header, batch.ShareSize = p.Header, p.ShareSize
	batch.Reset()
	for _, answer := range answers {
		if batch.Full() {
			return
		}
		split, piece := p.Answers[answer*p.answerSize():], int(p.routes(answer)[proxy])
		batch.Add(p.Slots[answer], split[:share.IDSize], split[share.IDSize+(piece-1)*p.ShareSize:][:p.ShareSize])
	}
}

// Acknowledge notes that a proxy has its shares of the given answers.
func (p *Parcel) Acknowledge(proxy int, answers []int) {
	if p.acked == nil {
		p.acked = make([]uint16, len(p.Slots))
	}
	for _, answer := range answers {
		p.acked[answer] |= 1 << (p.routes(answer)[proxy] - 1)
	}
}

// Delivered counts the answers whose every share is acknowledged.
func (p *Parcel) Delivered() (n int) {
	for _, acked := range p.acked {
		if int(acked) == 1<<p.Shares-1 {
			n++
		}
	}
	return n
}
