package query

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"privapprox/protocol"
)

const (
	head    = "name = 'n'\nsql = 'SELECT 1'\nevery = '30m'\n"
	minimal = head + "buckets = ['[0, 1)', '[1, inf)']\n"
)

func mustParse(t testing.TB, text string) *Query {
	t.Helper()
	q, err := Parse("query.toml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return q
}

// list writes n TOML strings from a format with one %d.
func list(n int, format string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = "'" + fmt.Sprintf(format, i) + "'"
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func TestDefaults(t *testing.T) {
	want := &Query{
		Name: "n", SQL: "SELECT 1", Every: 1800e9, Window: 1800e9, Slide: 1800e9, MaxBuckets: 1,
		Buckets: []Bucket{{"[0, 1)", "[0, 1)"}, {"[1, inf)", "[1, inf)"}}, Budget: Budget{Epsilon: 2, Confidence: 0.95},
	}
	if got := mustParse(t, minimal); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	q := mustParse(t, minimal+"[parameters]\np = 0.9\nq = 0.6\n[budget]\nlatency = '5s'")
	if *q.Parameters != (Parameters{Mechanism: "two-coin", S: 1, P: 0.9, Q: 0.6}) || q.Budget.Epsilon != 0 {
		t.Errorf("got %+v and %+v", q.Parameters, q.Budget)
	}
	bare := &Query{Buckets: []Bucket{{Match: "=a"}}, Parameters: &Parameters{Epsilon: 1}}
	if bare.WithDefaults(); bare.Buckets[0].Label != "" || bare.Parameters.S != 0 {
		t.Errorf("WithDefaults changed its receiver: %+v", bare)
	}
}

func TestMessages(t *testing.T) {
	with := func(old, changed string) string { return strings.Replace(minimal, old, changed, 1) }
	const strata = minimal + "[strata]\nby = 'h'\n"
	for _, c := range []struct{ text, want string }{
		{"", `: name is missing`},
		{head, `: buckets is missing`},
		{with("'n'", "'../n'"), `:1: name "../n" is not allowed`},
		{with("SELECT 1", " "), `:2: sql is missing or empty`},
		{with("SELECT 1", strings.Repeat("x", 8193)), `:2: sql is 8193 bytes long`},
		{with("'SELECT 1'", `"SELECT 1\u0000"`), `:2: sql has a control character`},
		{with("30m", "500ms"), `:3: every "500ms" is out of range; use "1s" to "31d"`},
		{with("30m", "1.0005s"), `:3: every "1.0005s" is not a whole number of milliseconds`},
		{minimal + "window = '45m'", `:5: window "45m" is not a multiple of every "30m"; use "30m" or "1h"`},
		{minimal + "slide = '1m'", `:5: slide "1m" is shorter than every`},
		{minimal + "slide = '1h'", `:5: slide "1h" is longer than window "30m"`},
		{minimal + "window = '3000d'", `:5: window "3000d" spans 144000 epochs`},
		{minimal + "lookback = '4000d'", `:5: lookback "4000d" is out of range`},
		{minimal + "duration = '0s'", `:5: duration cannot be zero`},
		{minimal + "windwo = '1h'", `:5: unknown key "windwo"; did you mean "window"?`},
		{minimal + "max_buckets = 3", `:5: max_buckets = 3 is out of range; use 1 to 2`},
		{head + "buckets = [\n'[1, 2]',\n'[0, 1]',\n]", `:6: bucket "[0, 1]" overlaps "[1, 2]"`},
		{head + "buckets = ['[2, 1]']", `:4: bucket "[2, 1]" holds no number`},
		{head + "buckets = ['[1, 1)']", `:4: bucket "[1, 1)" holds no number`},
		{head + "buckets = ['[0, 0,5]']", `:4: bucket "[0, 0,5]" needs two edges`},
		{head + "buckets = ['[0, nan]']", `:4: bucket "[0, nan]" has an edge that is not a number`},
		{head + "buckets = ['[']", `:4: bucket "[" does not end in`},
		{head + "buckets = ['idle']", `:4: bucket "idle" is of no known kind`},
		{head + "buckets = ['/a/i']", `:4: bucket "/a/i" does not end in "/"`},
		{head + "buckets = ['/(/']", `:4: bucket "/(/" is not a regular expression`},
		{head + "buckets = ['/(ab){999}/']", `:4: bucket "/(ab){999}/" compiles to`},
		{head + "buckets = " + list(30, "/a{900}%d/"), `:4: bucket "/a{900}22/" takes the query's regular expressions over`},
		{head + "buckets = ['=a', '=a']", `:4: bucket "=a" is listed twice`},
		{head + "buckets = ['=a',\n{label = '=a', match = '=b'}]", `:5: two buckets have the label "=a"`},
		{head + "buckets = [{label = 'a'}]", `:4: bucket 1 has nothing to match`},
		{head + `buckets = [{label = "\u001b[2J", match = '=a'}]`, `:4: the label of bucket 1 has a control character`},
		{head + "buckets = " + list(1, "=%080d"), `:4: the label of bucket 1 is longer than 80`},
		{head + "buckets = " + list(1025, "=%d"), `:4: there are 1025 buckets`},
		{head + "buckets = " + list(1024, "=%070d"), `:4: the query takes`},
		{minimal + "[budget]\nepsilon = 0", `:6: budget.epsilon cannot be zero`},
		{minimal + "[budget]\nepsilon = nan", `:6: budget.epsilon = NaN is out of range`},
		{minimal + "[budget]\nepsilon_zk = inf", `:6: budget.epsilon_zk = +Inf is out of range`},
		{minimal + "[budget]\nconfidence = 95", `:6: budget.confidence = 95 is out of range; use a number from 0.5 to 0.999999`},
		{minimal + "[strata]\nby = 'Device'\nvalues = ['17']", `:6: strata.by cannot be "Device"`},
		{minimal + "[budget]\nlatency = '1ms'", `:6: budget.latency "1ms" is out of range`},
		{minimal + "[budget]\nepsilon = 1\n[parameters]\nepsilon = 1", `:6: budget.epsilon cannot be used with [parameters]`},
		{minimal + "[parameters]", `:5: parameters.mechanism is missing`},
		{minimal + "[parameters]\nmechanism = 'twocoin'", `:6: unknown mechanism "twocoin"`},
		{minimal + "[parameters]\np = 0.5", `:5: parameters.q is missing`},
		{minimal + "[parameters]\np = 1\nq = 0.5", `:6: parameters.p = 1 is out of range`},
		{minimal + "[parameters]\nepsilon = 1\ns = 0", `:7: parameters.s cannot be zero`},
		{minimal + "[parameters]\nepsilon = 1\np = 0.5", `:6: two-coin takes p and q`},
		{minimal + "[parameters]\nmechanism = 'subset'\nq = 0.5", `:7: subset takes epsilon`},
		{minimal + "max_buckets = 2\n[parameters]\nepsilon = 1", `:5: subset reports one bucket`},
		{"population = 9\n" + strata + "values = ['a']", `:1: population cannot be used with [strata]`},
		{strata, `:5: strata.values is missing`},
		{strata + "values = ['a',\n'a']", `:8: strata.values lists "a" twice`},
		{strata + "values = " + list(64, "%d"), `:7: strata.values lists 64 values`},
		{strata + "values = ['a']\ns = [1]", `:8: strata.s has 1 rates but needs 2`},
		{strata + "values = ['a']\ns = [1, 0]", `:8: strata.s[1] = 0 is out of range`},
		{strata + "values = ['a']\ns = [1, 1]\n[parameters]\nepsilon = 1\ns = 1", `:11: parameters.s and strata.s both`},
	} {
		_, err := Parse("query.toml", []byte(c.text))
		if !errors.Is(err, protocol.ErrInvalid) || !strings.HasPrefix(err.Error(), "query.toml"+c.want) {
			t.Errorf("got  %v\nwant query.toml%s", err, c.want)
		}
	}
}

func TestStrata(t *testing.T) {
	q := mustParse(t, minimal+"[strata]\nby = 'h'\nvalues = ['gas', 'other']")
	if got := q.StratumLabels(); !reflect.DeepEqual(got, []string{"gas", "other", "(other)"}) || q.StratumCount() != 3 {
		t.Errorf("got %q", got)
	}
	for label, want := range map[string]int{"gas": 0, "other": 1, "Gas": 2, "": 2} {
		if got := q.Stratum(label); got != want {
			t.Errorf("Stratum(%q) = %d, want %d", label, got, want)
		}
	}
	if q := mustParse(t, minimal); q.StratumCount() != 1 || q.Stratum("gas") != 0 {
		t.Error("a query without strata must have just stratum 0")
	}
}

// samples returns the example files and the TOML blocks of the manual. A block
// without a name of its own is a fragment, and is completed first.
func samples(t testing.TB) []string {
	t.Helper()
	read := func(path string) string {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	paths, _ := filepath.Glob("../../examples/*.toml")
	blocks := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(read("../../docs/queries.md"), -1)
	if len(paths) == 0 || len(blocks) == 0 {
		t.Fatalf("found %d examples and %d samples in the manual", len(paths), len(blocks))
	}
	var texts []string
	for _, path := range paths {
		texts = append(texts, read(path))
	}
	for _, block := range blocks {
		switch text := block[1]; {
		case strings.HasPrefix(text, "name"):
			texts = append(texts, text)
		case strings.HasPrefix(text, "buckets"), strings.HasPrefix(text, "range"):
			texts = append(texts, head+text)
		default:
			texts = append(texts, minimal+text)
		}
	}
	return texts
}

func TestSamplesParse(t *testing.T) {
	for _, text := range samples(t) {
		if _, err := Parse("sample", []byte(text)); err != nil {
			t.Errorf("%v in:\n%s", err, text)
		}
	}
}

// Whatever Parse accepts must reach a device unchanged.
func FuzzParse(f *testing.F) {
	for _, text := range samples(f) {
		f.Add([]byte(text))
	}
	f.Add([]byte(ranged + "unit = 'kWh'\nquantiles = [0.5, 0.95]\ngrid = 33\n" + grouped))
	f.Add([]byte(head + "range = [-1e15, 1e-3]\nquantiles = []\nmode = 'summed'\n[budget]\nerror = 1e12"))
	f.Add([]byte(minimal + grouped))
	key, fleet := identity(f, 1)
	f.Fuzz(func(t *testing.T, data []byte) {
		q, err := Parse("query.toml", data)
		if err != nil {
			if !errors.Is(err, protocol.ErrInvalid) {
				t.Fatalf("not marked as invalid input: %v", err)
			}
			return
		}
		signed, err := Sign(key, fleet, q, created)
		if err != nil {
			t.Fatal(err)
		}
		if q.Strata != nil && len(q.Strata.S) == 0 {
			q.Strata.S = nil
		}
		if !reflect.DeepEqual(signed.Query, q) {
			t.Errorf("%+v became %+v", q, signed.Query)
		}
	})
}
