package client

import (
	"slices"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/summed"
	"privapprox/roles/client/internal/state"
)

// Ledger is what a client has answered, and what one of its devices has spent.
// A day is 24 hours of the client's running time, up to when it last stored
// that time: at each answer, each hour and each stop.
type Ledger struct {
	Paused bool `json:"paused"`
	// Device is whose ε the figures are. A lone device may have no ID.
	Device string `json:"device"`
	// Devices counts those enrolled.
	Devices          int     `json:"devices"`
	MaxEpsilonPerDay float64 `json:"max_epsilon_per_day"`
	EpsilonSpent     float64 `json:"epsilon_spent"`
	EpsilonLeft      float64 `json:"epsilon_left"`
	// EpsilonFreed is the device's oldest charge, which ages out after FreedIn
	// more running time. All have after AllFreedIn.
	EpsilonFreed float64           `json:"epsilon_freed"`
	FreedIn      protocol.Duration `json:"freed_in"`
	AllFreedIn   protocol.Duration `json:"all_freed_in"`
	Total        Total             `json:"total"`
	// Queries are the local ones answered in the last 30 days, latest last.
	Queries []LedgerQuery `json:"queries"`
	// Summed is nil for an owner who allows no summed query, if the device has answered none.
	// The figures above are of local queries. A device has spent the sum of the two ε.
	Summed *SummedLedger `json:"summed,omitempty"`
}

// Total is all that a device has ever spent, over all queries.
type Total struct {
	// Epsilon is of local queries, and SummedEpsilon comes on top. The rest is about Epsilon.
	Epsilon       float64 `json:"epsilon"`
	SummedEpsilon float64 `json:"summed_epsilon,omitempty"`
	// Max is the policy's max_epsilon_total, and Left the room under it. Both are nil without one.
	Max  *float64 `json:"max"`
	Left *float64 `json:"left"`
	// Assumed is the part of Epsilon that a release without totals charged to some
	// of a gateway's devices. Nothing says which, so it counts against each.
	Assumed float64 `json:"assumed"`
	// Incomplete is set if such a release may have deleted charges, which Epsilon then lacks.
	Incomplete bool `json:"incomplete"`
}

func totalOf(snapshot *state.Snapshot, device state.Device, policy Policy) Total {
	spent := snapshot.Totals[device.ID]
	total := Total{
		Epsilon: fromMicro(spent.Micro), Max: policy.MaxEpsilonTotal,
		Assumed: fromMicro(spent.Assumed), Incomplete: snapshot.Forgot,
		SummedEpsilon: summed.EpsilonOfPico(snapshot.Summed.Totals[device.ID].Micro),
	}
	if total.Max != nil {
		total.Left = new(fromMicro(max(policy.caps().Total-spent.Micro, 0)))
	}
	return total
}

// LedgerQuery is one query's part of a Ledger. An answer counts once it is
// charged, whether or not it arrived.
type LedgerQuery struct {
	ID      query.ID `json:"query"`
	Name    string   `json:"name"`
	Analyst string   `json:"analyst"`
	// These are of all the client's devices, over the last 30 days.
	Epochs     int64     `json:"epochs"`
	Answers    int64     `json:"answers"`
	FirstEpoch time.Time `json:"first_epoch"`
	LastEpoch  time.Time `json:"last_epoch"`
	// These are of the Ledger's device, over the last day.
	DeviceAnswers int64   `json:"device_answers"`
	EpsilonSpent  float64 `json:"epsilon_spent"`
}

// ReadLedger reads the ledger in a client's state folder for one device, or
// for the one that has spent most if device is empty. It writes nothing, and
// works beside a running client.
func ReadLedger(dir, device string) (*Ledger, error) {
	policy, err := ReadPolicy(dir)
	if err != nil {
		return nil, err
	}
	snapshot, err := state.Read(dir)
	if err != nil {
		return nil, err
	}
	chosen := topSpender(snapshot)
	if device != "" {
		var found bool
		if chosen, found = findDevice(snapshot, device); !found {
			return nil, notEnrolled(device)
		}
	}
	return newLedger(snapshot, chosen, policy, Paused(dir)), nil
}

func newLedger(snapshot *state.Snapshot, device state.Device, policy Policy, paused bool) *Ledger {
	l := &Ledger{Paused: paused, Device: device.ID, MaxEpsilonPerDay: policy.MaxEpsilonPerDay}
	for _, d := range snapshot.Roster {
		if !d.Removed {
			l.Devices++
		}
	}
	l.Total = totalOf(snapshot, device, policy)
	charges := chargesOf(snapshot.Account, device)
	var spent int64
	for _, charge := range charges {
		l.AllFreedIn = freedIn(charge)
		if spent == 0 {
			l.EpsilonFreed = fromMicro(charge.Amount)
			l.FreedIn = l.AllFreedIn
		}
		spent += charge.Amount
	}
	l.EpsilonSpent = fromMicro(spent)
	l.EpsilonLeft = fromMicro(max(microCap(policy.MaxEpsilonPerDay)-spent, 0))
	l.Queries = ledgerQueries(snapshot.Account, charges, fromMicro)
	if len(policy.SummingProxies) > 0 || len(snapshot.Summed.Queries) > 0 || snapshot.Summed.Totals[device.ID].Micro > 0 {
		l.Summed = newSummedLedger(snapshot.Summed, device, policy)
	}
	return l
}

// chargesOf returns those that still count against a device, oldest first.
func chargesOf(account state.Account, device state.Device) []state.StoredCharge {
	return slices.DeleteFunc(slices.Clone(account.Charges), func(charge state.StoredCharge) bool {
		return device.Slot < 0 || !slices.Contains(charge.Slots(), uint32(device.Slot))
	})
}

func freedIn(charge state.StoredCharge) protocol.Duration {
	return protocol.Duration((charge.Left + time.Second - 1).Truncate(time.Second))
}

// ledgerQueries lists an account's queries, with the ε of one device's charges for each.
func ledgerQueries(account state.Account, charges []state.StoredCharge, epsilon func(amount int64) float64) []LedgerQuery {
	answers := make(map[string]int64)
	spentOn := make(map[string]int64)
	for _, charge := range charges {
		answers[string(charge.Query)]++
		spentOn[string(charge.Query)] += charge.Amount
	}
	lines := []LedgerQuery{}
	for _, q := range account.Queries {
		line := LedgerQuery{
			Name: q.Name, Analyst: q.Analyst, Epochs: q.Epochs, Answers: q.Answers, FirstEpoch: q.First, LastEpoch: q.Last,
			DeviceAnswers: answers[string(q.Query)], EpsilonSpent: epsilon(spentOn[string(q.Query)]),
		}
		copy(line.ID[:], q.Query)
		lines = append(lines, line)
	}
	return lines
}

// topSpender returns the device that spent most in the last day, and of several the
// one with the highest total. For an empty roster it returns slot 0, as a lone
// device without an ID uses.
func topSpender(snapshot *state.Snapshot) (top state.Device) {
	spent, rho := snapshot.Spent(), snapshot.Summed.Spent()
	epsilons := make(summedEpsilons)
	most := []float64{-1}
	for _, device := range snapshot.Roster {
		rank := []float64{
			fromMicro(spent[uint32(device.Slot)]) + epsilons.of(rho[uint32(device.Slot)]),
			fromMicro(snapshot.Totals[device.ID].Micro) + epsilons.of(snapshot.Summed.Totals[device.ID].Micro),
		}
		if device.Slot >= 0 && slices.Compare(rank, most) > 0 {
			top = device
			most = rank
		}
	}
	return top
}

func fromMicro(epsilon int64) float64 { return float64(epsilon) / 1e6 }
