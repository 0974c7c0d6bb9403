package protocol

import (
	"cmp"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Duration is a length of time as users write it: 500ms, 30m, 1h30m or 7d.
// A day is always 24 hours.
type Duration time.Duration

const day = 24 * time.Hour

var (
	durationPart  = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,20})?) ?(ns|us|µs|ms|s|m|h|d) ?`)
	durationUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "m": time.Minute, "h": time.Hour, "d": day,
	}
)

// ParseDuration reads one or more numbers, each with a unit. It refuses a
// negative duration.
func ParseDuration(text string) (Duration, error) {
	rest := strings.TrimSpace(text)
	if rest == "0" {
		return 0, nil
	}
	var total int64
	for {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, Invalidf(`%.40q is not a duration; `+
				`write a positive number and a unit, such as "500ms", "30s", "30m", "1h30m" or "7d"`, text)
		}
		nanoseconds, ok := scale(part[1], int64(durationUnits[part[2]]))
		if !ok || nanoseconds > math.MaxInt64-total {
			return 0, Invalidf("%.40q is too long a duration; the most is 292 years", text)
		}
		total += nanoseconds
		if rest = rest[len(part[0]):]; rest == "" {
			return Duration(total), nil
		}
	}
}

// scale returns ⌊decimal·unit⌋, computed exactly, and whether it fits.
func scale(decimal string, unit int64) (int64, bool) {
	exact, ok := new(big.Rat).SetString(decimal)
	if !ok {
		return 0, false
	}
	exact.Mul(exact, big.NewRat(unit, 1))
	whole := new(big.Int).Quo(exact.Num(), exact.Denom())
	return whole.Int64(), whole.IsInt64()
}

// Std returns d as the standard library's type.
func (d Duration) Std() time.Duration { return time.Duration(d) }

// String uses the largest units and leaves out those that are zero: "1h30m", "7d".
func (d Duration) String() string {
	rest := d.Std()
	if rest <= 0 {
		return rest.String()
	}
	text := ""
	for _, name := range []string{"d", "h", "m"} {
		if unit := durationUnits[name]; rest >= unit {
			text += strconv.FormatInt(int64(rest/unit), 10) + name
			rest %= unit
		}
	}
	if rest > 0 {
		text += rest.String()
	}
	return text
}

// MarshalText writes d as String does.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads what ParseDuration accepts.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := ParseDuration(string(text))
	if err == nil {
		*d = parsed
	}
	return err
}

// Size is a number of bytes as users write it: 1MB, 512KiB or 4096.
type Size int64

var (
	sizeForm = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,20})?) ?([A-Za-z]*)$`)
	// Largest first, so that String finds the shortest form.
	sizeUnits = []struct {
		name  string
		bytes int64
	}{
		{"TiB", 1 << 40}, {"TB", 1e12}, {"GiB", 1 << 30}, {"GB", 1e9},
		{"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"KB", 1e3}, {"B", 1},
	}
)

// ParseSize reads a whole number of bytes, or a number with a unit in any
// letter case. KB, MB, GB and TB are powers of 1,000; KiB to TiB, of 1,024.
func ParseSize(text string) (Size, error) {
	if part := sizeForm.FindStringSubmatch(strings.TrimSpace(text)); part != nil {
		number := part[1]
		name := cmp.Or(part[2], "B")
		for _, unit := range sizeUnits {
			if !strings.EqualFold(name, unit.name) || unit.bytes == 1 && strings.Contains(number, ".") {
				continue
			}
			bytes, ok := scale(number, unit.bytes)
			if !ok {
				return 0, Invalidf("%.40q is too large a size; stay under 8000000TiB", text)
			}
			return Size(bytes), nil
		}
	}
	return 0, Invalidf(`%.40q is not a size; write a number of bytes, or a number and a unit, such as "512KiB" or "1MB"`, text)
}

// String uses the unit that gives the shortest exact form: "1MB", "512KiB", "1500B".
func (s Size) String() string {
	shortest := strconv.FormatInt(int64(s), 10) + "B"
	for _, unit := range sizeUnits {
		text := strconv.FormatInt(int64(s)/unit.bytes, 10) + unit.name
		if int64(s)%unit.bytes == 0 && len(text) < len(shortest) {
			shortest = text
		}
	}
	return shortest
}

// MarshalText writes s as String does.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what ParseSize accepts.
func (s *Size) UnmarshalText(text []byte) error {
	parsed, err := ParseSize(string(text))
	if err == nil {
		*s = parsed
	}
	return err
}
