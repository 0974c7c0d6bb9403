package proxy

import (
	"bytes"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestReadersShareTheBandwidthAndLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter, start := newLimiter(1000), time.Now()
		sent := bytes.Repeat([]byte("share"), 1000)
		var readers sync.WaitGroup
		for range 2 {
			readers.Go(func() {
				if got, err := io.ReadAll(throttled{t.Context(), bytes.NewReader(sent), limiter}); err != nil || !bytes.Equal(got, sent) {
					t.Errorf("read %d of %d bytes: %v", len(got), len(sent), err)
				}
			})
		}
		readers.Wait()
		// The clock is simulated. Of 10,000 bytes, the first 1,000 are the burst.
		if took := time.Since(start).Round(time.Millisecond); took != 9*time.Second {
			t.Errorf("took %s, want 9s", took)
		}
	})
}
