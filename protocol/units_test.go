package protocol

import (
	"errors"
	"math"
	"testing"
	"time"
)

func TestDuration(t *testing.T) {
	for _, c := range []struct {
		text  string
		value time.Duration
		short string
	}{
		{"0", 0, "0s"}, {"0s", 0, "0s"}, {"500ms", 500 * time.Millisecond, "500ms"},
		{"1500ms", 1500 * time.Millisecond, "1.5s"}, {"30m", 30 * time.Minute, "30m"},
		{" 1h 30 m ", 90 * time.Minute, "1h30m"}, {"1.5h", 90 * time.Minute, "1h30m"},
		{"168h", 7 * day, "7d"}, {"0.1d", 144 * time.Minute, "2h24m"}, {"010s", 10 * time.Second, "10s"},
		{"9223372036854775807ns", math.MaxInt64, "106751d23h47m16.854775807s"},
	} {
		got, err := ParseDuration(c.text)
		if err != nil || got.Std() != c.value || got.String() != c.short {
			t.Errorf("ParseDuration(%q) = %v, %v; want %s", c.text, got, err, c.short)
		}
	}
	for _, text := range []string{"", "30", "-1s", "30min", "1M", "1,5h", "h", "1w", "106752d", "106751d1d"} {
		if got, err := ParseDuration(text); !errors.Is(err, ErrInvalid) {
			t.Errorf("ParseDuration(%q) = %v, %v; want invalid input", text, got, err)
		}
	}
}

func TestSize(t *testing.T) {
	for _, c := range []struct {
		text  string
		value Size
		short string
	}{
		{"0", 0, "0B"}, {"1500", 1500, "1500B"}, {"4096", 4096, "4KiB"}, {"1MB", 1e6, "1MB"},
		{"512KiB", 512 << 10, "512KiB"}, {"1.5 gb", 15e8, "1500MB"}, {"2TiB", 2 << 40, "2TiB"},
	} {
		got, err := ParseSize(c.text)
		if err != nil || got != c.value || got.String() != c.short {
			t.Errorf("ParseSize(%q) = %v, %v; want %s", c.text, got, err, c.short)
		}
	}
	for _, text := range []string{"", "MB", "-1", "1.5", "1,000", "1M", "9223372036854775808", "9000000TiB"} {
		if got, err := ParseSize(text); !errors.Is(err, ErrInvalid) {
			t.Errorf("ParseSize(%q) = %v, %v; want invalid input", text, got, err)
		}
	}
}

func FuzzUnits(f *testing.F) {
	for _, seed := range []string{"1h30m", "7d", "1.5us", "512KiB", "1000"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var duration, sameDuration Duration
		if duration.UnmarshalText(text) == nil {
			written, _ := duration.MarshalText()
			if err := sameDuration.UnmarshalText(written); err != nil || sameDuration != duration {
				t.Errorf("%q came back from %q as %v, %v", text, written, sameDuration, err)
			}
		}
		var size, sameSize Size
		if size.UnmarshalText(text) == nil {
			written, _ := size.MarshalText()
			if err := sameSize.UnmarshalText(written); err != nil || sameSize != size {
				t.Errorf("%q came back from %q as %v, %v", text, written, sameSize, err)
			}
		}
	})
}
