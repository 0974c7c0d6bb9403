package testnet

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/share"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
)

func TestTwoCellsAddUpAndKeepTheirClientsApart(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{Cells: 2})
	first := f.addClient(30)
	f.addClient(12)
	f.addClient(18)
	f.submit(sharpQuery)
	f.reach(0, rig.Recorded, rig.Sent)
	for cell, proxies := range [][]*rig.Member{f.Proxies[:3], f.Proxies[3:]} {
		var stored int64
		for _, proxy := range proxies {
			stored += proxy.Node.Proxy.Status().Shares["stored"]
		}
		if stored != 60 {
			t.Errorf("cell %d stored %d shares, want those of 30 devices", cell, stored)
		}
	}

	certificate, err := os.ReadFile(filepath.Join(first.Dir, "certificate"))
	f.must(err)
	outsider := hostWithKeyOf(t, first)
	batch := wire.Batch{Header: share.Header{Query: f.query.ID, Epoch: f.query.Plan.First, Revision: 1}, ShareSize: 18}
	batch.Add(0, make([]byte, share.IDSize), make([]byte, batch.ShareSize))
	stream := f.openStream(outsider, f.Owner.Manifest().Cell("cell-2")[0].AddrInfo(), wire.SharesProtocol)
	f.must(wire.WriteFrame(stream, certificate))
	_, err = stream.Write(batch.AppendFrame(nil))
	f.must(err)
	frame, err := wire.ReadFrame(stream, wire.BatchLimit, nil)
	f.must(err)
	if ack, err := wire.ParseAck(frame, 1); err != nil || ack.Verdict(0) != wire.NotCertified {
		t.Errorf("a share from another cell got %v, %v", ack, err)
	}
	f.reach(0, rig.Sealed)
	expect(t, f.windows(1)[0], estimate.StatusOK, 20, 20, 20)

	if _, err := f.JoinProxy("d"); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("a proxy without a cell got %v", err)
	}
}

func TestABackupOfARunningAggregatorGoesOnWhereItWas(t *testing.T) {
	t.Parallel()
	f := newTestFleet(t, rig.Options{})
	f.addClient(30)
	f.submit(sharpQuery)
	f.run(0)
	published := f.windows(1)
	// With one proxy away, the others' runs wait in the aggregator's folder.
	f.reach(1, rig.Recorded, rig.Sent)
	f.must(f.Proxies[0].Stop())
	f.reach(1, rig.Sealed)

	backup := filepath.Join(t.TempDir(), "backup")
	f.must(node.Backup(f.ctx, f.Aggregator.Dir, backup))
	if err := node.Backup(f.ctx, f.Aggregator.Dir, backup); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("a backup over another got %v", err)
	}
	f.must(f.Aggregator.Stop())
	f.Aggregator.Dir = backup
	f.must(errors.Join(f.StartAll(), f.Clock.Jump(f.ctx, f.Clock.Now().Add(5*time.Second))))
	restored := f.windows(2)
	if !reflect.DeepEqual(restored[0], published[0]) {
		t.Errorf("the first window was %+v, and is now %+v", published[0], restored[0])
	}
	expect(t, restored[1], estimate.StatusOK, 10, 10, 10)
}
