package link

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol/fleet"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles"
	"privapprox/roles/internal/queryset"
)

// follow catches up with one peer: on connecting, when asked to, and now and
// then. The intervals start short, since gossip sent while the subscription
// was still on its way is lost.
func (f *Follower) follow(ctx context.Context, u *upstream) {
	retry := Backoff{Min: 250 * time.Millisecond, Max: f.options.LongestRetry}
	quiet := Backoff{Min: 600 * time.Millisecond, Max: f.options.LongestQuiet}
	// A peer that hangs up after each reply, or keeps announcing news, must not keep this node busy.
	calls := newPace(f.env.Clock, 1, 30)
	var due time.Duration // in running time, which a change of the wall clock leaves alone
	for ctx.Err() == nil {
		f.mu.Lock()
		member := u.member
		stale := u.stale
		unconfirmed := u.unconfirmed
		u.stale = false
		u.unconfirmed = false
		f.mu.Unlock()
		if unconfirmed {
			quiet.Reset()
			due = min(due, f.env.Clock.Running()+quiet.Next())
		}
		wanted := stale || f.env.Clock.Running() >= due
		if wanted && !calls.allow() {
			due = f.env.Clock.Running() + time.Second
		} else if wanted {
			if f.env.Host.Network().Connectedness(member.ID) != network.Connected {
				quiet.Reset()
			}
			err := f.catchUp(ctx, member, u)
			if ctx.Err() != nil {
				return
			}
			f.report(u, err)
			if err != nil {
				due = f.env.Clock.Running() + retry.Next()
			} else {
				retry.Reset()
				due = f.env.Clock.Running() + quiet.Next()
			}
		}
		_ = u.alarm.Wait(ctx, f.env.Clock.Now().Add(due-f.env.Clock.Running()))
	}
}

func (f *Follower) catchUp(ctx context.Context, member fleet.Member, u *upstream) error {
	f.mu.Lock()
	request := &wire.CatchUp{Manifest: f.env.Directory.History().Latest().Version, Digest: u.digest}
	f.mu.Unlock()
	if f.options.Prepare != nil {
		f.options.Prepare(request)
	}
	if f.options.Renewals != nil {
		request.Renewals = f.options.Renewals(member.ID)
	}
	held := f.queries.IDs()
	reply, skew, err := AskCatchUp(ctx, f.env, member, request)
	if err != nil {
		return err
	}
	var listed map[query.ID]bool
	if reply.Bulletin != nil {
		if listed, err = f.queries.Apply(reply.Bulletin); err != nil {
			f.env.Log.Warn("refused part of a bulletin", "from", member.ID, "reason", err)
			reply.Digest = 0 // what failed may verify later, under a newer manifest
		}
	}
	if f.options.Receive != nil {
		f.options.Receive(member.ID, reply)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if reply.Bulletin != nil {
		u.listed = listed
	}
	u.digest = reply.Digest
	u.status.Skew = skew
	u.absent = make(map[query.ID]bool)
	for _, id := range held {
		u.absent[id] = !u.listed[id]
	}
	return nil
}

// AskCatchUp makes one catch-up call. It also returns how far the peer's clock
// is ahead of ours.
func AskCatchUp(ctx context.Context, env roles.Env, member fleet.Member, request *wire.CatchUp) (*wire.CatchUpReply, time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	var reply *wire.CatchUpReply
	var skew time.Duration
	err := Call(ctx, env.Host, member, wire.CatchUpProtocol, func(stream network.Stream) (err error) {
		sent := env.Clock.Now()
		if err := wire.Write(stream, request); err != nil {
			return err
		}
		if reply, err = wire.Read[wire.CatchUpReply](stream, wire.ReplyLimit); err != nil {
			return err
		}
		// The peer read its clock at some moment of the call: only the part of
		// the difference that the call cannot explain is skew.
		skew = max(reply.Now.Sub(env.Clock.Now()), 0) + min(reply.Now.Sub(sent), 0)
		return nil
	})
	if err == nil && reply.Refusal != "" {
		err = fmt.Errorf("%w: %.300q", errRefused, reply.Refusal)
	}
	return reply, skew.Round(time.Millisecond), err
}

var errRefused = errors.New("refused")

// listingLasts is how long an unreachable peer's list of queries is trusted. A client
// that is cut off for longer stops spending ε on answers that it cannot send.
const listingLasts = time.Hour

// report records how a catch-up went, and logs a change.
func (f *Follower) report(u *upstream, err error) {
	f.mu.Lock()
	before := u.status
	u.status.Connected = err == nil
	u.status.Problem = ""
	if err != nil {
		u.status.Problem = err.Error()
		u.digest = 0
		u.absent = nil
		if errors.Is(err, errRefused) || f.env.Clock.Now().Sub(u.status.LastContact) > listingLasts {
			u.listed = nil
		}
	} else {
		u.status.LastContact = f.env.Clock.Now()
	}
	ended := f.ended(u)
	f.mu.Unlock()

	for _, id := range ended {
		f.queries.Drop(id)
	}
	switch {
	case err == nil && !before.Connected:
		f.env.Log.Info("connected", "peer", before.ID, "operator", before.Operator)
	case err != nil && before.Problem == "":
		f.env.Log.Warn("not connected; will keep trying", "peer", before.ID, "operator", before.Operator, "reason", err)
	}
	f.Changed.Notify()
}

// ended returns the queries that u no longer lists, and with it every
// connected peer or k of them. One peer's word is not enough while there are
// others: it may be behind, or lying.
func (f *Follower) ended(u *upstream) []query.ID {
	var ended []query.ID
	for id, absent := range u.absent {
		connected := 0
		lacking := 0
		for _, other := range f.upstreams {
			if other.status.Connected {
				connected++
				if other.absent[id] {
					lacking++
				}
			}
		}
		if absent && lacking >= min(connected, f.env.Directory.History().Latest().Shares) {
			ended = append(ended, id)
			for _, other := range f.upstreams {
				if other.listed[id] {
					delete(other.listed, id)
					other.digest = 0 // so that it can bring the query back
				}
			}
		}
	}
	return ended
}

// ServeCatchUp answers one catch-up call from a set of queries. admit may add to the
// reply, or turn the asker away with an error.
func ServeCatchUp(stream network.Stream, clock roles.Clock, queries *queryset.Set,
	admit func(*wire.CatchUp, *wire.CatchUpReply) error) error {
	_ = stream.SetDeadline(time.Now().Add(Timeout))
	request, err := wire.Read[wire.CatchUp](stream, wire.SmallLimit)
	if err != nil {
		return err
	}
	reply := &wire.CatchUpReply{Now: clock.Now()}
	if err := admit(request, reply); err != nil {
		reply.Refusal = err.Error()
	} else if reply.Digest = queries.Digest(); reply.Digest != request.Digest {
		reply.Bulletin = queries.Bulletin(request.Manifest)
	}
	return wire.Write(stream, reply)
}
