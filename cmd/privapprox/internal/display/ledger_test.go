package display

import (
	"strings"
	"testing"

	"privapprox/roles/client"
)

// Randomized response at ε is right e^ε/(1+e^ε) of the time: 73.106% at 1 and 98.201% at 4.
func TestATotalNeverClaimsMorePrivacyThanThereIs(t *testing.T) {
	for want, spent := range map[string]client.Total{
		"revealed anything yet":    {},
		"up to 73.2% of the time":  {Epsilon: 1},
		"up to 98.3% of the time":  {Epsilon: 4},
		"up to 99.9% of the time":  {Epsilon: 6.9},
		"almost with certainty":    {Epsilon: 6.91},
		"2 is from before":         {Epsilon: 1e6, Assumed: 2},
		"true total may be higher": {Incomplete: true},
	} {
		if got := total(spent); !strings.Contains(got, want) {
			t.Errorf("%+v: got %q, want %q", spent, got, want)
		}
	}
}
