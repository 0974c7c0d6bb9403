package live

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

func TestRequests(t *testing.T) {
	d := newDevice(t)
	must(t, d.start(Config{HTTP: &HTTP{Listen: "127.0.0.1:0", Token: "key", Hosts: []string{"gateway.test"}, Mapping: Mapping{DeviceField: "id"}}}))
	var wide strings.Builder
	for i := range 1001 {
		fmt.Fprintf(&wide, "m,id=a c%d=1\n", i)
	}
	const gz, bad = "Content-Encoding: gzip", "m,id=a v=99"
	for _, c := range []struct{ request, header, body, want string }{
		{"GET /ping", "Authorization: ", "", "204"},
		{"POST /query", "", `q=CREATE+DATABASE+%22telegraf%22`, `200 {"results"`},
		{"POST /write", "", `{"id":"a","v":1}`, "204"},
		{"POST /write?db=telegraf&precision=h", "Authorization: Basic dTprZXk=", "m,id=a v=2i 1053336\n", "204"},
		{"POST /api/v2/write?bucket=b&org=o", gz, zipped("m,id=a v=3i 3792009600000000000\n"), "204"},
		{"PUT /telegraf", "Host: gateway.test", `{"metrics":[{"fields":{"v":4},"name":"m","tags":{"id":"a"},"timestamp":3792009600}]}` + "\n", "204"},
		{"POST /write", "", bad + "\nm,id=a v=", `400 {"code":"Bad Request","error":"line 2:`},
		{"POST /write", "", bad + "\nm v=1", "line 2: the reading needs a device"},
		{"POST /write", "", wide.String(), "more than 1000 columns"},
		{"POST /write", "", strings.Repeat(`{"a":`, 100), "nested more than"},
		{"POST /write", "", strings.Repeat(bad+"\n", 70_000), "more than 250000 values"},
		{"POST /write", gz, zipped(bad + strings.Repeat("\n", maxRequest)), "413"},
		{"POST /write", "Expect: 100-continue", bad + strings.Repeat("\n", maxRequest), "413"},
		{"POST /write", gz, zipped(bad)[:25], "400"},
		{"POST /write", "Content-Encoding: br", bad, "415"},
		{"POST /write?precision=d", "", bad, "400"},
		{"POST /write", "Authorization: Bearer wrong", bad, "401"},
		{"POST /write", "Origin: null", bad, "403"},
		{"POST /write", "Host: other.test", bad, "403"},
		{"GET /query?q=SELECT+1", "", "", "400"},
		{"GET /write", "", "", "405"},
		{"POST /other", "", bad, "404"},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		request, err := http.NewRequest(method, d.Status()[0].Name+path, strings.NewReader(c.body))
		must(t, err)
		request.Header.Set("Authorization", "Token key")
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if name, value, ok := strings.Cut(c.header, ": "); name == "Host" {
			request.Host = value
		} else if ok {
			request.Header.Set(name, value)
		}
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		body, _ := io.ReadAll(response.Body)
		must(t, response.Body.Close())
		if got := fmt.Sprintf("%d %s", response.StatusCode, body); !strings.Contains(got, c.want) {
			t.Errorf("%s, %s, %.40q: got %s, want %s", c.request, c.header, c.body, got, c.want)
		}
	}
	if got := d.values("device || v || substr(time, 5, 9)", "readings"); got != "[a1-03-01T00 a2-03-01T00 a3-03-01T00 a4-03-01T00]" {
		t.Errorf("stored %s", got)
	}
	if got := d.values("name", "(SELECT cid AS rowid, name FROM pragma_table_info('readings'))"); got != "[time device v measurement]" {
		t.Errorf("the columns are %s", got)
	}
}
