package live

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
)

var payloads = map[string]string{
	" -1.5e1\n": "00:00 d [{value -15}]",
	`"7"`:       "00:00 d [{value 7}]",
	`{"Time":"2090-03-01T03:10:00","ENERGY":{"Power":5}}`:      "02:10 d [{ENERGY_Power 5}]",
	`{"id":123456789012345678,"device":"x","v":null,"w":true}`: "00:00 123456789012345678 [{w 1}]",
	`m,id=007 v=1i`: "00:00 007 [{measurement m} {v 1}]",
	`{"metrics":[{"fields":{"v":1},"name":"m","tags":{"id":"007"},"timestamp":3792009660}]}`: "00:01 007 [{v 1} {measurement m}]",
	"{\"v\":1}\n{\"v\":1,\"time\":\"secret\"}":                                               `line 2: field "time" is not a time`,
	`{"v":1,"time":"2090-03-03T00:00:00Z"}`:                                                  "over a day ahead",
	`{"v":1,"V":2}`:                                                                          "two fields",
	`{"":1}`:                                                                                 "name is empty",
	"secret":                                                                                 "line 1",
	"1e999":                                                                                  "too large",
	"\xff":                                                                                   "UTF-8",
}

func mapPayload(t *testing.T, payload string) ([]row, error) {
	m, err := newMapper(Mapping{DeviceField: "id", Timezone: "Etc/GMT-1"}, true)
	must(t, err)
	return m.rows([]byte(payload), envelope{arrived: day, device: "d"})
}

func TestPayloads(t *testing.T) {
	for payload, want := range payloads {
		rows, err := mapPayload(t, payload)
		got := reason(err)
		for _, r := range rows {
			got += fmt.Sprint(r.at.UTC().Format("15:04 "), r.device, " ", r.fields)
		}
		if !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s: got %q, want %q", payload, got, want)
		}
	}
}

func FuzzPayload(f *testing.F) {
	for payload := range payloads {
		f.Add(payload)
	}
	f.Fuzz(func(t *testing.T, payload string) {
		rows, err := mapPayload(t, payload)
		if err != nil && (rows != nil || !errors.Is(err, protocol.ErrInvalid)) {
			t.Fatalf("%d rows and %v", len(rows), err)
		}
		for _, r := range rows {
			if !validName(r.device) || r.at.Sub(day) > 24*time.Hour || len(r.fields) == 0 {
				t.Fatalf("row %v", r)
			}
			for _, field := range r.fields {
				if !validName(field.Name) || reserved(field.Name) || field.Value == nil {
					t.Fatalf("field %v", field)
				}
			}
		}
	})
}

func TestEachWantedTopicMatchesOneSubscription(t *testing.T) {
	filters := strings.Fields("# + a a/# a/+ +/b a/b +/+/c a/b/# b/+/c $x/# +/#")
	for n := range 1 << len(filters) {
		var wanted []string
		for i, filter := range filters {
			if n>>i&1 == 1 {
				wanted = append(wanted, filter)
			}
		}
		merged := disjoint(wanted)
		for _, topic := range strings.Fields("a b a/b a/c b/b a/b/c b/a/c $x/b") {
			misses := func(filter string) bool { return !overlap(filter, topic) }
			copies := len(slices.DeleteFunc(slices.Clone(merged), misses))
			if copies > 1 || (copies == 0 && len(slices.DeleteFunc(slices.Clone(wanted), misses)) > 0) {
				t.Fatalf("%v as %v gives %d copies of %s", wanted, merged, copies, topic)
			}
		}
	}
}
