package plan

import (
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"privapprox/protocol/query"
)

func readInRepository(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestCookbook(t *testing.T) {
	page := readInRepository(t, "docs/cookbook.md")
	queries := make(map[string]*query.Query)
	for _, link := range regexp.MustCompile(`\]\(\.\./(\S+\.toml)\)`).FindAllStringSubmatch(page, -1) {
		q, err := query.Parse(link[1], []byte(readInRepository(t, link[1])))
		if err != nil {
			t.Fatal(err)
		}
		if p, err := Propose(q, Fleet{Devices: []float64{2000}}); err != nil || !p.ClearsMinBatch {
			t.Errorf("%s does not suit the synthetic fleet: %v", link[1], err)
		}
		queries[filepath.Base(link[1])] = q
	}
	examples, _ := filepath.Glob("../../examples/*.toml")
	templates, _ := filepath.Glob("../../cmd/privapprox/templates/*.toml")
	for _, path := range append(examples, templates...) {
		name := filepath.Base(path)
		if forRealData := strings.HasPrefix(name, "meters") || strings.HasPrefix(name, "taxi"); queries[name] == nil && !forRealData {
			t.Errorf("the cookbook does not link %s", path)
		}
	}

	rows := regexp.MustCompile("(?m)^\\|`(.+)`.*\\|(local|summed)\\|(\\d+)\\|(.+)\\|$").FindAllStringSubmatch(page, -1)
	if len(rows) == 0 {
		t.Fatal("found no table of fleet sizes")
	}
	for _, row := range rows {
		q := queries[row[1]+".toml"]
		perDay, _ := strconv.ParseFloat(row[3], 64)
		for i, cell := range strings.Split(row[4], "|") {
			devices := 500 * math.Pow10(i)
			want := *ErrorInMode(*q, row[2], perDay, Fleet{Devices: []float64{devices}})
			if q.Range == nil {
				want *= 100
			}
			// Two digits are within 5%.
			if got, _ := strconv.ParseFloat(cell, 64); math.Abs(got/want-1) > 0.05 {
				t.Errorf("%s has %s for %v devices, and the planner %.2g", row[0], cell, devices, want)
			}
		}
	}
}
