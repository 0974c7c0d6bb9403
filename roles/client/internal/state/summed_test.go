package state

import (
	"math"
	"testing"

	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
	"privapprox/roles/client/internal/outbox"
	"privapprox/roles/internal/sqlitefile"
)

func TestAHugeTotalNeitherWrapsNorStopsAnUncappedDevice(t *testing.T) {
	const cost = 1e18 // the largest daily cap
	c := newClient(t)
	for day := range 12 {
		r := c.Reserve([]uint32{0}, scheme.Rho, cost, Caps{Day: cost, Total: math.MaxInt64}, 0)
		if len(r.Slots) != 1 {
			t.Fatalf("day %d: %+v, want the device charged", day, r)
		}
		check(t, c.Record(hourly, r.Charge, newEntry(query.Epoch(day), r.Slots)))
		c.elapsed += Day
		check(t, c.Save())
	}
	for _, when := range []string{"before", "after"} {
		if r := c.Reserve([]uint32{0}, scheme.Rho, cost, Caps{Day: cost, Total: cost}, 0); r.OverTotal != 1 {
			t.Errorf("%s a restart, a new cap on the total gives %+v", when, r)
		}
		c.crash()
	}
}

func TestNoBuildTakesAReportForALocalShare(t *testing.T) {
	c := newClient(t)
	older := sqlitefile.Format{ApplicationID: format.ApplicationID, Migrations: format.Migrations[:2]}
	if db, err := older.Open(c.dir + "/" + fileName); err == nil {
		_ = db.Close()
		t.Error("a build whose labels have no kind opens the file")
	}
	for i, tc := range []struct {
		kind   outbox.Kind
		routes []byte
		opens  bool
	}{{outbox.Summed, []byte{1, 2}, true}, {outbox.Summed, []byte{2, 1}, false}, {"later", []byte{1, 2}, false}} {
		charge, slots := c.reserve([]uint32{0}, 1, 10)
		e := newEntry(query.Epoch(i), slots)
		e.Kind = tc.kind
		e.Plan = make([]byte, 32)
		e.Proxies = proxies(t)[:2]
		e.Routes = tc.routes
		check(t, c.Record(hourly, charge, e))
		if got, err := c.Outbox(); (err == nil) != tc.opens || tc.opens && got[0].Kind != tc.kind {
			t.Errorf("%+v reads as %v, %v", tc, got, err)
		}
		check(t, c.Discard(e))
	}
}
