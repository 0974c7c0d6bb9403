package readings

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/query"
)

// hostile SQL costs a device in proportion to its kwh, each in another way.
var hostile = []string{
	endless + "SELECT count(*) % 3 FROM (SELECT i FROM n LIMIT (SELECT sum(kwh) * 8 FROM readings))",
	endless + "SELECT count(*) % 3 FROM (SELECT DISTINCT -i FROM (SELECT i FROM n LIMIT (SELECT sum(kwh) * 4 FROM readings)) ORDER BY 1)",
	endless + "SELECT sum(sqrt(i)) % 3 FROM (SELECT i FROM n LIMIT (SELECT sum(kwh) * 3 FROM readings))",
	"SELECT length(trim(printf('%.*c', min(kwh * 9, 30000), 'a'), printf('%.*c', min(kwh * 9, 30000), 'b') || 'a')) FROM readings",
	"SELECT printf('%.*c', min(kwh * 9, 60000), 'a') REGEXP ('[a-z]{' || min(kwh, 400) || '}b') FROM readings",
	"SELECT printf('%.*c', min(kwh * 3, 60000), 'a') FROM readings",
	"SELECT count(*) % 3 FROM readings a, readings b, readings c, readings d WHERE a.kwh + b.kwh > c.kwh - d.kwh",
	"SELECT abs(-9223372036854775807 - (kwh > 20)) % 3 FROM readings",
}

func TestOneDevicesRowsMoveNoOtherAnswer(t *testing.T) {
	random := rand.New(rand.NewPCG(12, 2))
	var rows, devices []string
	for i := range 30 {
		devices = append(devices, fmt.Sprint("d", i))
		for range 1 + random.IntN(8) {
			rows = append(rows, fmt.Sprintf("d%d,%d", i, 1+random.IntN(1<<random.IntN(8))))
		}
	}
	s := atNoon(t, rows...)
	devices = append(devices, "changed")
	scope := Scope{Tables: []string{"*"}, TimeLimit: time.Millisecond}
	for _, sql := range hostile {
		q := hourly(t, sql)
		q.Buckets = append(q.Buckets, query.Bucket{Match: "/^a{1,200}$/"})
		evaluate := func() (map[string]string, Outcome) {
			e, err := s.newEvaluator(t.Context(), q, q.EpochAt(noon), scope)
			if err != nil {
				t.Fatal(err)
			}
			defer e.close()
			e.allowance.Time = time.Second // leaves the steps alone to decide, on a machine of any speed
			random.Shuffle(len(devices), func(a, b int) { devices[a], devices[b] = devices[b], devices[a] })
			p := newProgress(len(devices))
			if err := e.answerAll(t.Context(), devices, p); err != nil {
				t.Fatal(err)
			}
			o, answers := p.take(), map[string]string{}
			for i, truth := range o.Truths {
				answers[devices[i]] = fmt.Sprint(truth.Buckets())
			}
			return answers, o
		}
		alter(t, s, "DELETE FROM readings WHERE device = 'changed'")
		want, o := evaluate()
		if stopped := o.TimedOut + o.Failed; stopped == 0 || stopped >= len(devices)-1 {
			t.Errorf("%s stops %d devices; the test needs some on each side of the limit", sql, stopped)
		}
		for range 3 {
			count := []int{1, 5, 200, 3000}[random.IntN(4)]
			value := []string{"3", "50", "1000000000", "1000000000", "'" + strings.Repeat("9", 300) + "'"}[random.IntN(5)]
			alter(t, s, "DELETE FROM readings WHERE device = 'changed';"+endless+fmt.Sprintf(
				"INSERT INTO readings (time, device, kwh) SELECT '2018-10-29T12:00:00.000Z', 'changed', %s FROM n LIMIT %d", value, count))
			got, _ := evaluate()
			for _, device := range devices {
				if device != "changed" && got[device] != want[device] {
					t.Fatalf("%s: %d rows of %.12s moved %s from %s to %s", sql, count, value, device, want[device], got[device])
				}
			}
		}
	}
}
