// Package outbox holds a client's split answers for one epoch, and decides
// which proxy may be sent which share.
//
// It keeps the rule on which an answer's secrecy rests: an operator that has
// been assigned one share of an answer is never assigned another.
package outbox

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"time"

	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/share"
)

// Entry is everything needed to send an epoch's answers, or to send the same
// bytes again after a restart.
type Entry struct {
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

// Kind says how an entry's shares were made, and so how they must be sent.
type Kind string

// A new kind needs a new version of the database, since a build that reads a
// label without knowing the key would send its shares as local ones.
const (
	Local Kind = ""
	// Summed has a pair of proxies, each with the share of its place in the pair.
	Summed Kind = "summed"
)

// Label is the part of an entry that is common to its answers.
type Label struct {
	Kind Kind `json:"kind,omitempty"`
	// Plan is the digest of a summed entry's signed plan.
	Plan      []byte       `json:"plan,omitempty"`
	Header    share.Header `json:"header"`
	Shares    int          `json:"shares"`
	ShareSize int          `json:"share_size"`
	// FirstExtra is how much longer than ShareSize an answer's first share is.
	FirstExtra int            `json:"first_extra,omitempty"`
	Proxies    []fleet.Member `json:"proxies"`
	SendAt     time.Time      `json:"send_at"`
	SealAt     time.Time      `json:"seal_at"`
	// Pauses is how many the owner had made when the job began. One more drops the entry.
	Pauses int `json:"pauses,omitempty"`
}

// AnswerSize is the length of one answer in Answers.
func (e *Entry) AnswerSize() int { return share.IDSize + e.FirstExtra + e.Shares*e.ShareSize }

func (e *Entry) routes(answer int) []byte { return e.Routes[answer*len(e.Proxies):][:len(e.Proxies)] }

// Whole reports whether the parts of an entry read from disk fit each other.
func (e *Entry) Whole() bool {
	paired := e.Kind == Summed && len(e.Plan) == sha256.Size && e.Shares == 2 && len(e.Proxies) == 2 &&
		bytes.Equal(e.Routes, inOrder(len(e.Slots)))
	return (e.Kind == Local || paired) &&
		e.Shares >= 2 && e.Shares <= fleet.MaxShares && e.ShareSize > 0 && e.FirstExtra >= 0 &&
		len(e.Answers) == len(e.Slots)*e.AnswerSize() && len(e.Routes) == len(e.Slots)*len(e.Proxies) &&
		!slices.ContainsFunc(e.Routes, func(route byte) bool { return int(route) > e.Shares })
}

// Route gives each answer's shares to k proxies of k operators, picked at
// random for each answer. Only usable proxies are picked, unless they have too
// few operators. The entry's proxies must have k operators.
func (e *Entry) Route(usable []bool, random *mechanism.Random) {
	var order []int
	var candidates []fleet.Member
	for i, proxy := range e.Proxies {
		if usable[i] {
			order = append(order, i)
			candidates = append(candidates, proxy)
		}
	}
	if fleet.Operators(candidates) < e.Shares {
		order = order[:0]
		for i := range e.Proxies {
			order = append(order, i)
		}
	}
	e.Routes = make([]byte, len(e.Slots)*len(e.Proxies))
	for answer := range e.Slots {
		routes := e.routes(answer)
		piece := byte(1)
		for i := 0; int(piece) <= e.Shares; i++ {
			j := i + random.IntN(len(order)-i)
			order[i], order[j] = order[j], order[i]
			if e.assign(routes, order[i], piece) {
				piece++
			}
		}
	}
}

// RouteInOrder gives a pair's first proxy every first share, and the other every second.
func (e *Entry) RouteInOrder() { e.Routes = inOrder(len(e.Slots)) }

func inOrder(answers int) []byte { return bytes.Repeat([]byte{1, 2}, answers) }

// assign routes a share to a proxy, unless the proxy has a route already or
// its operator is bound to another share. Only it writes a local entry's Routes.
func (e *Entry) assign(routes []byte, proxy int, piece byte) bool {
	for other, bound := range routes {
		if bound != 0 && (other == proxy || (bound != piece && e.Proxies[other].Operator == e.Proxies[proxy].Operator)) {
			return false
		}
	}
	routes[proxy] = piece
	return true
}

// Failover gives each unacknowledged share one more route, to a usable proxy
// that may have it. It reports whether it added any.
func (e *Entry) Failover(usable []bool, random *mechanism.Random) (added bool) {
	for answer := range e.Slots {
		for piece := byte(1); int(piece) <= e.Shares; piece++ {
			if e.isAcked(answer, piece) {
				continue
			}
			first := random.IntN(len(e.Proxies))
			for i := range e.Proxies {
				if proxy := (first + i) % len(e.Proxies); usable[proxy] && e.assign(e.routes(answer), proxy, piece) {
					added = true
					break
				}
			}
		}
	}
	return added
}

func (e *Entry) isAcked(answer int, piece byte) bool {
	return e.acked != nil && e.acked[answer]&(1<<(piece-1)) != 0
}

// Owed returns the answers whose share for a proxy nobody has acknowledged.
func (e *Entry) Owed(proxy int) []int {
	var owed []int
	for answer := range e.Slots {
		if piece := e.routes(answer)[proxy]; piece != 0 && !e.isAcked(answer, piece) {
			owed = append(owed, answer)
		}
	}
	return owed
}

// Share returns an answer's slot and ID, and the one share of it that a proxy is assigned.
func (e *Entry) Share(answer, proxy int) (slot uint32, id, piece []byte) {
	split := e.Answers[answer*e.AnswerSize():]
	number := int(e.routes(answer)[proxy])
	end := share.IDSize + e.FirstExtra + number*e.ShareSize
	start := end - e.ShareSize
	if number == 1 {
		start = share.IDSize
	}
	return e.Slots[answer], split[:share.IDSize], split[start:end]
}

// Acknowledge notes that a proxy has its shares of the given answers.
func (e *Entry) Acknowledge(proxy int, answers []int) {
	if e.acked == nil {
		e.acked = make([]uint16, len(e.Slots))
	}
	for _, answer := range answers {
		e.acked[answer] |= 1 << (e.routes(answer)[proxy] - 1)
	}
}

// Delivered counts the answers whose every share is acknowledged.
func (e *Entry) Delivered() (n int) {
	for _, acked := range e.acked {
		if int(acked) == 1<<e.Shares-1 {
			n++
		}
	}
	return n
}
