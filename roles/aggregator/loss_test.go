package aggregator

import (
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/fleet"
	"privapprox/roles/register"
)

func TestNoMoreAnswersAreLostThanThereAreSlots(t *testing.T) {
	history, key := manifestsOf(t)
	certificates, err := register.Open(t.TempDir())
	check(t, err)
	defer certificates.Close()
	signed, err := protocol.Sign(key, protocol.KindCertificate, &fleet.Certificate{
		Client: history.Fleet(), Cell: fleet.DefaultCell, Slots: 100, ValidFrom: time.Unix(0, 0), Expires: time.Unix(1e9, 0),
	})
	check(t, err)
	check(t, certificates.Add(history, []protocol.Signed{signed}))
	for _, c := range []struct{ answers, lost, want int64 }{{80, 20, 20}, {30, 70, 70}, {80, 5000, 100}, {120, 500, 500}} {
		e := &estimate.Epoch{Answers: c.answers, Lost: c.lost}
		capLost(e, certificates)
		if e.Lost != c.want {
			t.Errorf("%+v gave %d", c, e.Lost)
		}
	}
}
