package node

import (
	"errors"
	"os"
	"path/filepath"
	"slices"

	"privapprox/protocol/fleet"
	"privapprox/roles/aggregator"
	"privapprox/roles/register"
)

// checkNothingLost fails if an aggregator's folder lacks what it once held, until
// Recover. Going on would give out slots, or sign manifests, a second time.
func checkNothingLost(dir string, history *fleet.History, toIssue bool) error {
	has := func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return err == nil
	}
	// A start makes the register, and so does a change to the fleet. An aggregator
	// that joined later has the changes first, and fills its register from the cluster.
	started := slices.ContainsFunc([]string{"aggregator.db", "runs", "cluster.json"}, has)
	changed := history.Latest().Version > 1
	joined := has(requestFile)
	if joined && !started && toIssue && !has("certificates.db") {
		return errors.New(dir + " does not know yet which slots the fleet has given out; start its aggregator first")
	}
	if err := register.Check(dir, started || (changed && !joined)); err != nil {
		return err
	}
	return aggregator.CheckCurrent(dir)
}

// createRegister gives a new fleet its register, so that a missing one is a lost one.
func createRegister(dir string) error {
	certificates, err := register.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(certificates.SkipTo(0), certificates.Close())
}
