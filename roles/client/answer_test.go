package client

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/plan"
	"privapprox/protocol/query"
	"privapprox/roles"
	"privapprox/roles/client/readings"
)

// gatewayJob returns a gateway with rows of "time,device,kwh", and a job with
// ample time for the day that ended at the last midnight.
func gatewayJob(t *testing.T, sql string, rows func(start time.Time) string) (*Client, job) {
	t.Helper()
	q, err := query.Parse("q.toml", fmt.Appendf(nil, "name = 'q'\nevery = '1d'\nsql = %q\nbuckets = ['=1', '=2']", sql))
	if err != nil {
		t.Fatal(err)
	}
	c := &Client{
		env:    roles.Env{Clock: roles.SystemClock()},
		source: readings.Source{Path: filepath.Join(t.TempDir(), "readings.db"), Gateway: true},
	}
	j := job{
		query:  &query.Signed{Query: q},
		plan:   &plan.Signed{Plan: &plan.Plan{Deadlines: plan.Deadlines{SendFrom: protocol.Duration(time.Hour)}}},
		epoch:  q.EpochAt(time.Now()) - 1,
		policy: DefaultPolicy(),
	}
	j.policy.MaxSQLTime = protocol.Duration(time.Minute)
	csv := strings.NewReader("time,device,kwh\n" + rows(q.Start(j.epoch)))
	if _, err := readings.Import(t.Context(), csv, c.source.Path, readings.ImportOptions{}); err != nil {
		t.Fatal(err)
	}
	return c, j
}

func truthsOf(ctx context.Context, c *Client, j job, ids ...string) []mechanism.Truth {
	return c.evaluate(ctx, j, ids, mechanism.NewRandom(), new(EpochReport))
}

// Admission refuses a query whose rows can be too old, so this cut-off acts
// only if the wall clock leaps between admission and the SQL.
func TestTheSQLSeesNoRowOlderThanMaxRowAge(t *testing.T) {
	c, j := gatewayJob(t, "SELECT count(*) FROM readings", func(start time.Time) string {
		return start.Format(time.RFC3339) + ",a,1\n" + start.Add(2*time.Hour).Format(time.RFC3339) + ",a,1\n"
	})
	for cutoff, bucket := range map[time.Duration]int{-time.Hour: 1, time.Hour: 0} {
		j.policy.MaxRowAge = protocol.Duration(time.Since(j.query.Start(j.epoch).Add(cutoff)))
		if got := truthsOf(t.Context(), c, j, "a")[0].Buckets(); !slices.Equal(got, []int{bucket}) {
			t.Errorf("with the cut-off %s into the epoch, got buckets %v; want a count of %d", cutoff, got, bucket+1)
		}
	}
}

// In any fixed order, the devices reached by one run include those reached by
// every shorter run. A slow machine only makes this take more tries.
func TestAGatewayThatRunsOutOfTimeLeavesOutDifferentDevices(t *testing.T) {
	const endlessAtZero = `WITH RECURSIVE n(i) AS (SELECT kwh FROM readings UNION ALL SELECT i FROM n WHERE i = 0)
		SELECT max(i) FROM n`
	var ids []string
	c, j := gatewayJob(t, endlessAtZero, func(start time.Time) (rows string) {
		for i := range 64 {
			ids = append(ids, fmt.Sprint("d", i))
			rows += fmt.Sprintf("%s,%s,%d\n", start.Format(time.RFC3339), ids[i], min(i%4, 1))
		}
		return rows
	})
	var earlier []uint64 // a bit for each device reached
	for try := range 30 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(try+1)*15*time.Millisecond)
		var reached uint64
		for i, truth := range truthsOf(ctx, c, j, ids...) {
			reached |= uint64(len(truth.Buckets())) << i
		}
		cancel()
		if slices.ContainsFunc(earlier, func(other uint64) bool { return other&^reached != 0 && reached&^other != 0 }) {
			return
		}
		earlier = append(earlier, reached)
	}
	t.Errorf("the devices were reached in one order every time: %x", earlier)
}
