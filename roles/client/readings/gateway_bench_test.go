package readings

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"privapprox/protocol"
)

// usage returns the process's processor time, and its peak resident memory in MB.
func usage(b *testing.B) (time.Duration, float64) {
	var u syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &u); err != nil {
		b.Fatal(err)
	}
	return time.Duration(u.Utime.Nano() + u.Stime.Nano()), float64(u.Maxrss) / 1000
}

// weekOnAGateway makes a week of synthetic half-hourly rows, and returns a function that times its epoch.
func weekOnAGateway(b *testing.B, size int) func() time.Duration {
	s, q := atNoon(b, "0,1"), hourly(b, "SELECT kwh FROM readings ORDER BY time DESC LIMIT 1")
	q.Every = protocol.Duration(7 * 24 * time.Hour)
	epoch := q.EpochAt(noon)
	alter(b, s, "DELETE FROM readings;"+endless+fmt.Sprintf(`INSERT INTO readings (time, device, kwh)
		SELECT strftime('%%Y-%%m-%%dT%%H:%%M:%%fZ', %d + (i - 1) / %[2]d * 1800, 'unixepoch'), 'd' || (i %% %[2]d), 0.7 FROM n LIMIT 336 * %[2]d`,
		q.Start(epoch).Unix(), size))
	devices := make([]string, size)
	for i := range devices {
		devices[i] = fmt.Sprint("d", i)
	}
	// The allowance of one of 15,000 slots under the default deadlines.
	scope := Scope{Tables: []string{"*"}, TimeLimit: 750 * time.Microsecond}
	return func() time.Duration {
		before, _ := usage(b)
		o := s.Evaluate(b.Context(), q, epoch, scope, devices)
		if o.TimedOut > 0 {
			b.Logf("the clock stopped %d of %d devices", o.TimedOut, size)
		}
		if o.Failed+o.Unreached > 0 || o.TimedOut > size/1000 {
			b.Fatalf("%d failed, %d timed out, %d were not reached, %v", o.Failed, o.TimedOut, o.Unreached, o.Err)
		}
		after, _ := usage(b)
		return after - before
	}
}

// BenchmarkGatewayEpoch compares 5 million rows with 0.5 million, in processor time.
// The peak memory is the whole process's, so run it alone.
func BenchmarkGatewayEpoch(b *testing.B) {
	small, large := weekOnAGateway(b, 1500), weekOnAGateway(b, 15_000)
	var smallTime, largeTime time.Duration
	for b.Loop() {
		smallTime += small() + small()
		largeTime += large()
		smallTime += small() + small()
	}
	_, peak := usage(b)
	b.ReportMetric(largeTime.Seconds()/float64(b.N), "cpu-s/5M-rows")
	b.ReportMetric(4*float64(largeTime)/float64(smallTime), "times-0.5M")
	b.ReportMetric(peak, "peak-MB")
}
