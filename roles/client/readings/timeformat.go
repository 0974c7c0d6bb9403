package readings

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"privapprox/roles/client/internal/timestamp"
)

// A timeFormat reads the times of another program's database.
type timeFormat struct {
	name string
	zone *time.Location
	// A numeric time is origin + perSecond·(Unix seconds).
	origin, perSecond float64
	// layout is set for a pattern.
	layout string
}

var (
	unitsPerSecond = map[string]float64{"unix": 1, "unix_ms": 1e3, "unix_us": 1e6, "unix_ns": 1e9, "julian": 1.0 / 86400}
	// Go's layouts for days, months and hours take one digit or two.
	directives = strings.NewReplacer("%Y", "2006", "%y", "06", "%m", "1", "%d", "2", "%b", "Jan", "%H", "15", "%I", "3", "%p", "PM",
		"%M", "04", "%S", "05", "%z", "Z07:00")
	pattern = regexp.MustCompile(`^(%[YymdbHIpMSz]|[-/.,: TZ])+$`)
)

const unixOriginAsJulian = 2440587.5

func newTimeFormat(name string, zone *time.Location) (*timeFormat, error) {
	f := &timeFormat{name: cmp.Or(name, "iso"), zone: zone, perSecond: unitsPerSecond[name]}
	switch {
	case f.name == "julian":
		f.origin = unixOriginAsJulian
	case f.name == "iso", f.perSecond != 0:
	case pattern.MatchString(name) && strings.Contains(name, "%d") && strings.ContainsAny(name, "Yy") && strings.ContainsAny(name, "mb"):
		f.layout = directives.Replace(name)
		if !strings.ContainsAny(name, "-/.") {
			// Without separators, every part has a fixed width.
			f.layout = directives.Replace(strings.NewReplacer("%m", "01", "%d", "02").Replace(name))
		}
	default:
		return nil, fmt.Errorf(`time_format %q is unknown; `+
			`use iso, unix, unix_ms, unix_us, unix_ns, julian, or a pattern such as "%%d.%%m.%%Y %%H:%%M:%%S"`, name)
	}
	return f, nil
}

// normalize returns a time in TimeLayout, or "" if it is unreadable. SQLite
// hands over NULL as a nil slice.
func (f *timeFormat) normalize(value any) string {
	text, _ := value.(string)
	text = strings.TrimSpace(text)
	var at time.Time
	var err error
	switch {
	case f.perSecond != 0:
		at, err = f.fromNumber(text)
	case f.layout != "":
		at, err = time.ParseInLocation(f.layout, text, f.zone)
	case len(text) >= len(time.DateOnly) && text[4] == '-' && text[7] == '-':
		at, err = timestamp.Parse(text, f.zone)
	}
	if at = at.UTC(); err != nil || at.Year() <= 1 || at.Year() > 9999 {
		return ""
	}
	return at.Format(timestamp.Stored)
}

func (f *timeFormat) fromNumber(text string) (time.Time, error) {
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil && f.perSecond >= 1e3 {
		return time.UnixMilli(whole / int64(f.perSecond/1e3)), nil
	}
	number, err := strconv.ParseFloat(text, 64)
	// A float is off by up to a tenth of a millisecond, which must not put a
	// reading on an epoch's edge into the epoch before.
	milliseconds := math.Floor((number-f.origin)/f.perSecond*1e3 + 0.25)
	if err != nil || !(math.Abs(milliseconds) < 1e15) {
		return time.Time{}, err
	}
	return time.UnixMilli(int64(milliseconds)), nil
}

// roughly returns a condition on a column that holds for at least the times
// from since to until, and that an index can serve.
func (f *timeFormat) roughly(column string, since, until time.Time) string {
	if until.IsZero() {
		until = time.Date(9000, 1, 1, 0, 0, 0, 0, time.UTC)
	}
	switch {
	case since.IsZero() || f.layout != "":
		return "true"
	case f.perSecond != 0:
		low, high := f.origin+f.perSecond*float64(since.Unix()-1), f.origin+f.perSecond*float64(until.Unix()+1)
		// Numbers that are stored as text sort after all others.
		return fmt.Sprintf("%[1]s BETWEEN %[2]v AND %[3]v OR %[1]s >= ''", column, low, high)
	}
	const widestOffset = 14 * time.Hour
	return fmt.Sprintf("%s BETWEEN '%s' AND '%s~'", column, since.UTC().Add(-widestOffset).Format(time.DateOnly),
		until.UTC().Add(widestOffset).Format(time.DateOnly))
}
