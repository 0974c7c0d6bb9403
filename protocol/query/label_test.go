package query

import (
	"strings"
	"testing"

	"privapprox/protocol"
)

func TestOnlyASignedQueryMayHaveABucketLabelledNoValue(t *testing.T) {
	const file = "name = 'n'\nsql = 'SELECT 1'\nevery = '1h'\nbuckets = [{ label = 'LABEL', match = '=a' }]"
	key, fleet := identity(t, 1)
	q, err := Parse("q.toml", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	for _, label := range []string{"no value", " No  Value"} {
		_, err := Parse("q.toml", []byte(strings.Replace(file, "LABEL", label, 1)))
		if err == nil || !strings.Contains(err.Error(), "q.toml:4") {
			t.Errorf("parsing %q: %v", label, err)
		}
		q.Buckets[0].Label = label
		if _, err := Sign(key, fleet, q, created); err == nil {
			t.Errorf("%q was signed", label)
		}
		raw, err := protocol.Sign(key, protocol.KindQuery, &payload{Fleet: fleet, Created: created, Query: q})
		if err == nil {
			_, err = Open(raw)
		}
		if err != nil {
			t.Errorf("opening %q: %v", label, err)
		}
	}
}
