package query

import (
	"bytes"
	"strings"
	"testing"

	"privapprox/protocol"
)

const summedQuery = minimal + "mode = 'summed'\n"

// TestSignedForm holds the plain query's bytes to those of the first release.
func TestALocalQueryKeepsItsBytesAndID(t *testing.T) {
	for text, same := range map[string]string{
		minimal + "mode = 'local'":                                minimal,
		minimal + "[budget]\nepsilon_per_day = 1000":              minimal,
		minimal + "[budget]\nepsilon_per_day = 49":                minimal + "[budget]\nepsilon = 1",
		minimal + "[budget]\nepsilon = 0.5\nepsilon_per_day = 49": minimal + "[budget]\nepsilon = 0.5",
		minimal + "duration = '2h'\nbudget.epsilon_per_day = 6":   minimal + "duration = '2h'\nbudget.epsilon = 1.5",
	} {
		got, want := sign(t, 1, 2, text, created), sign(t, 1, 2, same, created)
		if got.ID != want.ID || !bytes.Equal(got.Raw, want.Raw) || got.Raw.Extended() {
			t.Errorf("%q is signed as %q, want %q", text, got.Raw, want.Raw)
		}
	}
}

func TestAQueryOpensOnlyAsItsOwnKindOfDocument(t *testing.T) {
	key, fleet := identity(t, 1)
	for text, own := range map[string]protocol.Kind{minimal: protocol.KindQuery, summedQuery: protocol.KindExtendedQuery} {
		for _, kind := range []protocol.Kind{protocol.KindQuery, protocol.KindExtendedQuery, protocol.KindExtendedPlan} {
			raw, err := protocol.Sign(key, kind, &payload{fleet, created, mustParse(t, text)})
			if err != nil {
				t.Fatal(err)
			}
			if _, err := Open(raw); (err == nil) != (kind == own) {
				t.Errorf("%q signed as a %s: got %v", text, kind, err)
			}
		}
	}
}

func TestModes(t *testing.T) {
	if b := mustParse(t, summedQuery).Budget; b.EpsilonPerDay != 4 || b.Epsilon != 0 {
		t.Errorf("a summed query's default budget is %+v", b)
	}
	for text, want := range map[string]string{
		minimal + "mode = 'sum'":                                        "query.toml:5: unknown mode",
		minimal + "budget.epsilon_per_day = 0.1":                        "each of a day's 49 answers",
		minimal + "budget.epsilon_per_day = nan":                        "epsilon_per_day",
		minimal + "budget.epsilon_per_day = 9\nparameters.epsilon = 1":  "[parameters]",
		summedQuery + "budget.epsilon = 1":                              "use epsilon_per_day",
		summedQuery + "budget.epsilon_zk = 1":                           "for local queries",
		summedQuery + "budget.epsilon_per_day = 0":                      "epsilon_per_day",
		summedQuery + "budget.epsilon_per_day = -1":                     "epsilon_per_day",
		summedQuery + "budget.latency = '1s'":                           "latency",
		summedQuery + "max_buckets = 2":                                 "max_buckets",
		summedQuery + "parameters.p = 0.5":                              "take only s",
		summedQuery + "parameters.s = 2":                                "parameters.s",
		summedQuery + "[strata]\nby = 'heating'\nvalues = ['electric']": "strata",
	} {
		if _, err := Parse("query.toml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
