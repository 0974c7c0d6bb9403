package bench

import (
	"testing"
)

// Each measure checks its own results, so this shows that they still run.
func TestClientAndPipelineRun(t *testing.T) {
	if timing, err := Client(t.Context(), Options{Quick: true, Dir: t.TempDir(), Buckets: 11}); err != nil || !(timing.Ratio() > 0) {
		t.Errorf("client: %+v, %v", timing, err)
	}
	if perDevice, err := Pipeline(t.Context(), Options{Dir: t.TempDir(), Buckets: 11}, devicesPerGateway, 1); err != nil || !(perDevice > 0) {
		t.Errorf("pipeline: %v, %v", perDevice, err)
	}
}

func BenchmarkClient(b *testing.B) {
	for b.Loop() {
		timing, err := Client(b.Context(), Options{Dir: b.TempDir(), Buckets: 11})
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(timing.Value, "ns/device")
		b.ReportMetric(timing.Ratio(), "ratio")
	}
}

// BenchmarkPipelineGrowth reports the time per answer as the fleet grows,
// against that of 100,000 devices. The largest needs about 6 GB.
func BenchmarkPipelineGrowth(b *testing.B) {
	var smallest float64
	for _, size := range []struct {
		name           string
		devices, turns int
	}{{"100k", 100_000, 7}, {"1M", 1_000_000, 3}, {"10M", 10_000_000, 1}} {
		b.Run(size.name, func(b *testing.B) {
			for b.Loop() {
				perAnswer, err := Pipeline(b.Context(), Options{Dir: b.TempDir(), Buckets: 11}, size.devices, size.turns)
				if err != nil {
					b.Fatal(err)
				}
				if smallest == 0 {
					smallest = perAnswer
				}
				b.ReportMetric(perAnswer, "ns/answer")
				b.ReportMetric(perAnswer/smallest, "growth")
			}
		})
	}
}
