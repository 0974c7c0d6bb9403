package aggregator

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// manifestsOf is the history of a fleet of two proxies, with a minimum batch of 30, and its key.
func manifestsOf(t *testing.T) (*fleet.History, crypto.PrivKey) {
	t.Helper()
	var key crypto.PrivKey
	member := func(operator string) fleet.Member {
		var err error
		key, _, err = crypto.GenerateEd25519Key(nil)
		check(t, err)
		id, err := peer.IDFromPrivateKey(key)
		check(t, err)
		m := fleet.Member{ID: id, Addresses: []string{"/ip4/127.0.0.1/tcp/4100"}}
		if operator != "" {
			m.Operator, m.Cell = operator, fleet.DefaultCell
		}
		return m
	}
	m := &fleet.Manifest{
		Name: "test", Version: 1, ValidFrom: time.Unix(0, 0), Shares: 2, MinBatch: 30,
		Policy:  fleet.SuggestedPolicy{MaxEpsilonPerAnswer: 4, MaxEpsilonPerDay: 100},
		Proxies: []fleet.Member{member("a"), member("b")}, Aggregators: []fleet.Member{member("")},
	}
	signed, err := protocol.Sign(key, protocol.KindManifest, m)
	check(t, err)
	history, err := fleet.NewHistory(signed)
	check(t, err)
	return history, key
}

func TestThinPanesThatWereStoredAreDroppedWhenRead(t *testing.T) {
	s := storedQuery(t, 1, 0)
	s.query.Strata = &query.Strata{By: "heating", Values: []string{"gas", "oil"}}
	s.manifests, _ = manifestsOf(t)
	params, err := mechanism.BestSubset(2, 1)
	check(t, err)
	for epoch := range query.Epoch(4) {
		e := &estimate.Epoch{Epoch: epoch, ThinStratum: true, Answers: 130}
		for stratum, answers := range []int64{100, 29, 1} {
			pane := estimate.Pane{Stratum: stratum, Mechanism: params, S: mechanism.One, Answers: answers, Ones: []int64{answers, 0}}
			e.Panes = append(e.Panes, pane)
		}
		check(t, s.store.CloseEpoch(s.query.ID, e, nil))
	}
	for _, read := range [][3]query.Epoch{{0, 2, 2}, {1, 3, 2}, {0, 4, 2}} { // afresh, slid and sampled
		w, err := s.sampled(read[0], read[1], read[2])
		check(t, err)
		if w.Status != estimate.StatusDegraded || w.Answers != 200 || w.AnswersDropped != 60 {
			t.Errorf("%v is %s, with %d answers and %d dropped", read, w.Status, w.Answers, w.AnswersDropped)
		}
	}
}

func TestAStoredThinPaneOfAnOldRevisionIsDroppedWhenRead(t *testing.T) {
	s := storedQuery(t, 1, 0)
	s.manifests, _ = manifestsOf(t)
	params, err := mechanism.BestSubset(2, 1)
	check(t, err)
	e := &estimate.Epoch{Answers: 101}
	for revision, answers := range []int64{1, 100} {
		pane := estimate.Pane{Revision: uint32(revision), Mechanism: params, S: mechanism.One, Answers: answers, Ones: []int64{answers, 0}}
		e.Panes = append(e.Panes, pane)
	}
	check(t, s.store.CloseEpoch(s.query.ID, e, nil))
	w, err := s.window(0, 1)
	check(t, err)
	if w.Answers != 100 {
		t.Errorf("the window has %d answers, want 100", w.Answers)
	}
}
