package proxy

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"privapprox/protocol"
	"privapprox/protocol/plan"
	"privapprox/protocol/summed"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/link"
)

func TestChangedSharesAndFalseVerifiersAreLeftOutOfANoisySum(t *testing.T) {
	for _, side := range []summed.Side{summed.First, summed.Second} {
		s := newStage(t, side)
		reports := s.shard(9)
		s.expect(wire.Stored, reports)
		s.reach(s.plan.Deadlines.Seal)
		_, _, list := s.partners(reports[:8])
		list[summed.IDSize] ^= 1                     // the first report's public share
		list[2*s.mechanism().EntrySize()-32-16] ^= 1 // the second's verifier share
		theirs := s.swap(list)
		s.summed()

		s.reach(s.plan.Deadlines.Exchange)
		s.await("the deletion of the list", func() bool { return len(s.files("*.list")) == 0 })
		s.reach(s.plan.Deadlines.Release - 1)
		time.Sleep(50 * time.Millisecond) // several turns of the deliverer
		if len(s.sent()) > 0 {
			t.Error("the sum was sent before its release time")
		}
		half := s.released()
		if half.Kept != 6 || half.Rejected != 2 || half.Incomplete != 1 {
			t.Errorf("side %d: got %+v, want 6 kept, 2 rejected and 1 incomplete", side, half)
		}
		s.hasFullNoise(half, reports[2:8], theirs)
		s.await("an empty disk", func() bool { return s.proxy.Status().DiskUsed == 0 && len(s.files("*_*")) == 0 })
	}
}

func TestASecondRequestGetsTheSameListAndNoSecondSum(t *testing.T) {
	s := newStage(t, summed.Second)
	s.refuseRuns("send it again")
	reports := s.shard(8)
	s.expect(wire.Stored, reports)
	s.reach(s.plan.Deadlines.Seal)
	_, _, all := s.partners(reports)
	_, _, allButOne := s.partners(reports[1:])
	s.ask(s.partner, s.header.Plan, 0, nil) // waits for the seal
	path := s.files("*.prepared")[0]
	prepared := must(os.ReadFile(path))
	theirs := s.swap(all)
	s.summed()
	stored := must(os.ReadFile(s.files("*.half")[0]))

	again := func() {
		t.Helper()
		if !bytes.Equal(s.swap(allButOne), theirs) {
			t.Error("the proxy served another list")
		}
	}
	again()
	s.restart(func() { // as if a power cut had undone the deletion of the shares
		_ = os.WriteFile(path, prepared, 0o600)
		_ = os.WriteFile(strings.Replace(path, ".prepared", ".partner", 1), allButOne, 0o600)
	})
	again()
	s.hasFullNoise(s.released(), reports, theirs)
	s.restart(func() { s.reach(s.plan.Deadlines.Seal) })
	if reply, _ := s.ask(s.partner, s.header.Plan, 0, nil); reply.Entries > 0 || len(s.files("*.list")) > 0 {
		t.Error("the list came back with the clock")
	}
	s.refuseRuns("")
	s.reach(s.plan.Deadlines.Release)
	s.await("the second run", func() bool { return s.proxy.Status().RunsDelivered > 0 })
	for _, run := range s.sent() {
		if !bytes.Equal(run, stored) {
			t.Error("the aggregator got two sums of one batch")
		}
	}
}

func TestASealedEpochNeverOpensAgain(t *testing.T) {
	s := newStage(t, summed.Second)
	reports := s.shard(stageMinBatch)
	s.expect(wire.Stored, reports)
	if half := s.released(); half.Sum != nil || half.Incomplete != stageMinBatch {
		t.Errorf("a batch without an exchange gave %+v", half)
	}
	s.await("an empty disk", func() bool { return len(s.files("*_*")) == 0 })

	// The aggregator drops the query, and brings it back with a later seal.
	s.announce()
	s.holds(nil)
	later := s.sign(func(p *plan.Plan) {
		p.Revision = 2
		p.Deadlines.Seal = p.Deadlines.Release + protocol.Duration(time.Second)
		p.Deadlines.Exchange = p.Deadlines.Seal + protocol.Duration(time.Second)
		p.Deadlines.Release = p.Deadlines.Exchange + protocol.Duration(time.Second)
	})
	s.announce(s.plan, later)
	s.holds(later)
	s.expect(wire.Late, reports)

	s.restart(func() { s.reach(s.plan.Deadlines.SendFrom) })
	s.holds(later)
	s.expect(wire.Late, reports)
}

func TestAnotherPlanLowersNoNoiseAndTakesNoSecondReport(t *testing.T) {
	s := newStage(t, summed.Second)
	twin := s.sign(func(*plan.Plan) {}) // the same revision, with a hundredth of the variance
	next := s.sign(func(p *plan.Plan) { p.Revision = 2 })
	reports := s.shard(stageMinBatch)
	s.expect(wire.UnknownQuery, reports, func(r *wire.Reports) { r.Plan = twin.Raw.Digest() })
	s.expect(wire.Stored, reports)

	s.announce()
	s.holds(nil)
	s.announce(twin, next)
	s.restart(func() { _ = os.Remove(s.proxy.queriesPath()) })
	s.holds(next)
	s.expect(wire.Duplicate, reports, func(r *wire.Reports) { r.Plan = twin.Raw.Digest() })
	s.expect(wire.Duplicate, reports, func(r *wire.Reports) { r.Plan, r.Batch.Revision = next.Raw.Digest(), 2 })

	s.reach(s.plan.Deadlines.Seal)
	_, _, list := s.partners(reports)
	if reply, _ := s.ask(s.partner, twin.Raw.Digest(), len(reports), list); reply.Entries != 0 {
		t.Errorf("the batch was served under another plan: %+v", reply)
	}
	theirs := s.swap(list)
	s.summed()
	s.hasFullNoise(s.released(), reports, theirs)
}

func TestAListOfOneReportOrOutOfOrderGetsNoSum(t *testing.T) {
	for _, side := range []summed.Side{summed.First, summed.Second} {
		s := newStage(t, side)
		reports := s.shard(8)
		s.expect(wire.Stored, reports)
		s.reach(s.plan.Deadlines.Seal)
		if side == summed.First {
			reports = reports[:1]
		} else {
			slices.Reverse(reports)
		}
		_, _, list := s.partners(reports)
		s.swap(list)
		s.summed()
		if half := s.released(); half.Sum != nil || half.Kept+half.Incomplete != 8 {
			t.Errorf("side %d released %+v", side, half)
		}
	}
}

func TestOnlyThePartnerIsServedAndOnlyItsPairIsTaken(t *testing.T) {
	s := newStage(t, summed.Second)
	reports := s.shard(stageMinBatch)
	self, partner := s.self.ID, s.partner.ID()
	for _, pair := range []summed.Pair{{self, s.colleague.ID()}, {self, s.gateway.ID()}, {partner, s.colleague.ID()}, {self, partner}, {}} {
		if s.send(reports, func(r *wire.Reports) { r.Pair = pair }) != wire.NotCertified {
			t.Errorf("the pair %v was not refused", pair)
		}
	}
	s.expect(wire.WrongSize, reports, func(r *wire.Reports) { r.Batch.ShareSize-- })
	s.expect(wire.Stored, reports)
	_, _, list := s.partners(reports)
	if reply, _ := s.ask(s.partner, s.header.Plan, len(reports), list); reply.Entries != 0 {
		t.Error("a list was served before the seal")
	}
	s.reach(s.plan.Deadlines.Seal)
	if reply, _ := s.ask(s.colleague, s.header.Plan, len(reports), list); reply.Refusal == "" {
		t.Error("a proxy outside the pair was served")
	}
	if reply, _ := s.ask(s.partner, s.header.Plan, 1<<40, nil); !strings.Contains(reply.Refusal, "max_disk") {
		t.Errorf("an endless list got %+v", reply)
	}
	for _, conn := range s.env.Host.Network().Conns() {
		if s.proxy.clients.isStranger(conn) != (conn.RemotePeer() == s.colleague.ID()) {
			t.Errorf("%s is wrongly taken for a stranger, or not", conn.RemotePeer())
		}
	}
}

func TestAProxyTellsOfConsentAndPartnersUnlessItDeclines(t *testing.T) {
	s := newStage(t, summed.First)
	offers := func() bool {
		gateway := s.env
		gateway.Host = s.gateway
		reply, _, err := link.AskCatchUp(t.Context(), gateway, s.self, &wire.CatchUp{Certificate: s.certificate, Instance: "a", Sums: true})
		return must(reply, err).Sums
	}
	tells := func(sums bool, given int64) {
		t.Helper()
		s.await("a catch-up", func() bool {
			s.proxy.Refresh()
			s.mu.Lock()
			defer s.mu.Unlock()
			return s.asked.Sums == sums && s.asked.Consent == wire.Consent{Given: given}
		})
	}
	if !offers() {
		t.Error("the proxy does not offer to sum")
	}
	tells(true, 100)
	s.await("an old partner", func() bool {
		partners := s.proxy.Status().Partners
		return len(partners) == 1 && strings.Contains(partners[0].Problem, "upgrade")
	})
	s.partner.SetStreamHandler(wire.PartnerProtocol, func(stream network.Stream) {
		_ = wire.Write(stream, new(wire.ExchangeReply))
		link.AwaitClose(stream)
		_ = stream.Close()
	})
	s.await("the partner", func() bool { return s.proxy.Status().Partners[0].Connected })

	s.restart(func() { s.config.DeclineSummed = true })
	s.holds(s.plan)
	tells(false, 0)
	s.expect(wire.Unavailable, s.shard(1))
	s.reach(s.plan.Deadlines.Release)
	time.Sleep(50 * time.Millisecond) // several turns of the deliverer
	if status := s.proxy.Status(); offers() || len(s.sent()) > 0 || status.Partners != nil {
		t.Errorf("a proxy that declines does summed work: %+v", status)
	}
}
