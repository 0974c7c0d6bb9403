package display

import (
	"strings"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/roles/client"
)

func TestAnOwnerSeesTheSumOfBothKinds(t *testing.T) {
	status := NodeStatus(&node.Status{Client: &client.Status{
		EpsilonSpent: 2, SummedEpsilonSpent: 0.5, SuggestedConsent: "summing_proxies = [\n]",
		Queries: []client.QueryStatus{{Name: "q", Summed: true, LastEpoch: &client.EpochReport{OverCap: 1}}},
	}}, time.Time{})
	ledger := Ledger(&client.Ledger{
		EpsilonSpent: 2, Summed: &client.SummedLedger{RhoSpent: 0.0066, EpsilonSpent: 0.5},
		Total: client.Total{SummedEpsilon: 1},
	})
	text := strings.Join(strings.Fields(status+ledger), " ")
	for _, want := range []string{
		"at most ε = 2.5 a device", "max_summed_epsilon_per_day kept 1 device", "summing_proxies = [ ]",
		"together cost ε = 2.5", "right up to 73.2% of the time",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in\n%s%s", want, status, ledger)
		}
	}
}
