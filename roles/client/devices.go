package client

import (
	"slices"

	"privapprox/protocol"
	"privapprox/roles/client/internal/state"
)

// Device is an entry of a client's roster.
type Device struct {
	ID string `json:"device"`
	// Slot is -1 for a removed device whose slot has gone to another.
	Slot    int64 `json:"slot"`
	Removed bool  `json:"removed"`
	// EpsilonSpent is over the last day, as in a Ledger.
	EpsilonSpent float64 `json:"epsilon_spent"`
	// SummedEpsilonSpent comes on top of it.
	SummedEpsilonSpent float64 `json:"summed_epsilon_spent,omitempty"`
}

// ReadDevices returns the roster in a client's state folder, in order of slot.
func ReadDevices(dir string) ([]Device, error) {
	snapshot, err := state.Read(dir)
	if err != nil {
		return nil, err
	}
	spent, rho := snapshot.Spent(), snapshot.Summed.Spent()
	epsilons := make(summedEpsilons)
	roster := make([]Device, len(snapshot.Roster))
	for i, d := range snapshot.Roster {
		roster[i] = (Device{ID: d.ID, Slot: d.Slot, Removed: d.Removed})
		if d.Slot >= 0 {
			roster[i].EpsilonSpent = fromMicro(spent[uint32(d.Slot)])
			roster[i].SummedEpsilonSpent = epsilons.of(rho[uint32(d.Slot)])
		}
	}
	return roster, nil
}

// RemoveDevice keeps a device out of every epoch whose SQL has yet to run, in
// a running client too. Another device can have its slot once its charges have
// aged out.
func RemoveDevice(dir, id string) error { return setRemoved(dir, id, true) }

// RestoreDevice undoes RemoveDevice. What the device has spent still counts.
func RestoreDevice(dir, id string) error { return setRemoved(dir, id, false) }

func setRemoved(dir, id string, removed bool) error {
	found, err := state.SetRemoved(dir, id, removed)
	if err == nil && !found {
		return notEnrolled(id)
	}
	return err
}

func findDevice(snapshot *state.Snapshot, id string) (state.Device, bool) {
	if i := slices.IndexFunc(snapshot.Roster, func(d state.Device) bool { return d.ID == id }); i >= 0 {
		return snapshot.Roster[i], true
	}
	return state.Device{Slot: -1}, false
}

func notEnrolled(id string) error {
	return protocol.Invalidf(`the roster has no device %q; `+
		`a running client enrols a device by its first row, and "privapprox devices list" shows those that it has`, id)
}
