package testnet

import (
	"flag"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/roles/analyst"
	"privapprox/roles/client/readings"
	"privapprox/testnet/internal/rig"
)

var soakEpochs = flag.Int("soak-epochs", 50, "epochs of TestResourcesStayFlat")

// joinAtLevel adds a client, not yet started, whose devices all read one level every hour.
func (f *testFleet) joinAtLevel(devices, hours int, level float64) *rig.Member {
	f.t.Helper()
	var csv strings.Builder
	csv.WriteString("device,time,level\n")
	for hour := range hours {
		for device := range devices {
			fmt.Fprintf(&csv, "d%d,%s,%v\n", device, firstEpoch.Add(time.Duration(hour)*time.Hour).Format(time.RFC3339), level)
		}
	}
	path := filepath.Join(f.t.TempDir(), "readings.db")
	_, err := readings.Import(f.ctx, strings.NewReader(csv.String()), path, readings.ImportOptions{DeviceColumn: "device"})
	f.must(err)
	member, err := f.JoinClient(path, devices)
	f.must(err)
	return member
}

// footprint is what the whole process holds between two epochs.
type footprint struct{ heap, goroutines, descriptors, proxyDisk int64 }

func (f *testFleet) footprint() footprint {
	runtime.GC()
	runtime.GC() // the second empties sync.Pools
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	descriptors, err := os.ReadDir("/dev/fd")
	f.must(err)
	now := footprint{heap: int64(memory.HeapAlloc), goroutines: int64(runtime.NumGoroutine()), descriptors: int64(len(descriptors))}
	for _, proxy := range f.Proxies {
		now.proxyDisk += f.bytesUnder(proxy.Dir)
	}
	return now
}

func (f *testFleet) bytesUnder(dir string) (size int64) {
	f.must(filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		if info, err := entry.Info(); err == nil { // a temporary file may be gone
			size += info.Size()
		}
		return nil
	}))
	return size
}

// It measures the whole process, so it cannot run beside other tests.
func TestResourcesStayFlat(t *testing.T) {
	const parts, samples = 5, 3
	epochs := *soakEpochs
	f := newTestFleet(t, rig.Options{})
	f.ctx = t.Context()
	for level, devices := range []int{8, 2} {
		f.must(f.joinAtLevel(devices, epochs, float64(level)).Start())
	}
	f.submit(sharpQuery)

	// An analyst follows throughout, so that its stream is part of what is measured.
	watched := make(chan error, 1)
	go func() {
		seen := 0
		for w, err := range f.Analyst.Watch(f.ctx, "level", analyst.WatchOptions{Last: math.MaxInt64}) {
			if err == nil && (w.Status != estimate.StatusOK || w.Answers != 10) {
				err = fmt.Errorf("window %d is %s with %d answers", seen, w.Status, w.Answers)
			}
			if seen++; err != nil || seen == epochs {
				watched <- err
				return
			}
		}
		watched <- fmt.Errorf("the watch ended after %d windows", seen)
	}()

	// Streams close in their own time, so a part's figure is the least of its last few.
	var least [parts]footprint
	for part := range parts {
		least[part] = footprint{math.MaxInt64, math.MaxInt64, math.MaxInt64, math.MaxInt64}
		end := epochs * (part + 1) / parts
		for n := epochs * part / parts; n < end; n++ {
			if f.run(n); n >= end-samples {
				a, b := least[part], f.footprint()
				least[part] = footprint{min(a.heap, b.heap), min(a.goroutines, b.goroutines), min(a.descriptors, b.descriptors), min(a.proxyDisk, b.proxyDisk)}
			}
		}
		t.Logf("after %d epochs: %+v", end, least[part])
	}
	f.must(<-watched)

	// Two parts are for warming up.
	// The allowances do not grow with the run. At 50 epochs they catch a
	// goroutine or descriptor lost every third epoch; at 5,000, 350 bytes of heap an epoch.
	first, last := least[1], least[parts-1]
	if last.heap > first.heap+1<<20 || last.goroutines > first.goroutines+7 ||
		last.descriptors > first.descriptors+7 || last.proxyDisk > first.proxyDisk+256<<10 {
		t.Errorf("the process grew from %+v to %+v", first, last)
	}
	for _, proxy := range f.Proxies {
		if left := f.bytesUnder(filepath.Join(proxy.Dir, "shares")); left != 0 {
			t.Errorf("proxy %d still holds %d bytes of shares", proxy.Number, left)
		}
	}
}
