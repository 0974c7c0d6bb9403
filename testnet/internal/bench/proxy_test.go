package bench

import (
	"context"
	"fmt"
	"testing"
)

func reportProxyTiming(b *testing.B, measure func(context.Context, Options) (Timing, error), buckets int) {
	for b.Loop() {
		timing, err := measure(b.Context(), Options{Quick: testing.Short(), Dir: b.TempDir(), Buckets: buckets})
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(timing.Value, "ns/share")
		b.ReportMetric(timing.Baseline, "baseline-ns/share")
		b.ReportMetric(timing.Ratio(), "ratio")
	}
}

func BenchmarkIntake(b *testing.B) { reportProxyTiming(b, Intake, 11) }

func BenchmarkProxy(b *testing.B) {
	for _, buckets := range []int{11, 100, 1000} {
		b.Run(fmt.Sprint(buckets), func(b *testing.B) { reportProxyTiming(b, Proxy, buckets) })
	}
}
