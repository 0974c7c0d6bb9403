// Package timestamp reads times as devices, portals and spreadsheets write them.
package timestamp

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"time"
	_ "time/tzdata" // small devices and Windows have no zone files
)

// Stored is the layout of the time column, in UTC. Such texts sort in time order.
const Stored = "2006-01-02T15:04:05.000Z"

// Parse reads an ISO 8601 time, or Unix seconds to nanoseconds, from a number
// or text. A time without an offset is in zone, or in UTC if that is nil; in
// the hour that repeats it is the earlier one. The result is in UTC.
func Parse(value driver.Value, zone *time.Location) (time.Time, error) {
	if t, ok := value.(time.Time); ok {
		return t.UTC(), nil
	}
	text := Text(value)
	stamp, err := Scan(text)
	if err != nil {
		return time.Time{}, err
	}
	if stamp.NeedsOrder() && stamp.Orders() != DMY && stamp.Orders() != MDY {
		return time.Time{}, fmt.Errorf("the order of day and month in %.40q is unclear; %s", text, advice)
	}
	early, _, err := stamp.In(stamp.Orders(), zone)
	if err != nil {
		return time.Time{}, fmt.Errorf("%.40q %w", text, err)
	}
	return early, nil
}

// Text spells a value for Scan.
func Text(value driver.Value) string {
	switch v := value.(type) {
	case nil:
		return ""
	case string:
		return v
	case []byte:
		return string(v)
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	return fmt.Sprint(value)
}

// An Order is a set of ways to read a date's three numbers.
type Order uint8

// The orders: day first, month first and year first.
const (
	DMY Order = 1 << iota
	MDY
	YMD
)

// String returns dmy, mdy or ymd, or "" unless o is exactly one order.
func (o Order) String() string { return map[Order]string{DMY: "dmy", MDY: "mdy", YMD: "ymd"}[o] }

// A Stamp is a time as it was written, before a date order and a zone apply.
type Stamp struct {
	date   [3]int
	orders Order // those under which date is a day of the calendar
	plain  bool  // the spelling itself gives the order
	zoned  bool
	clock  time.Duration // since midnight, less the offset if zoned
}

// Orders returns the orders under which the date exists.
func (s Stamp) Orders() Order { return s.orders }

// NeedsOrder is false if the date starts with a full year, or names its month.
func (s Stamp) NeedsOrder() bool { return !s.plain }

// Zoned reports whether the stamp is an instant, whatever the zone.
func (s Stamp) Zoned() bool { return s.zoned }

// day returns midnight of the date. Two-digit years are 1969 to 2068, as in POSIX.
func (s Stamp) day(order Order) (time.Time, bool) {
	y, m, d := s.date[0], s.date[1], s.date[2]
	switch order {
	case DMY:
		y, d = d, y
	case MDY:
		y, m, d = d, y, m
	}
	if y < 69 {
		y += 2000
	} else if y < 100 {
		y += 1900
	}
	t := time.Date(y, time.Month(m), d, 0, 0, 0, 0, time.UTC)
	return t, y >= 1000 && y < 9999 && m >= 1 && m <= 12 && d >= 1 && (d <= 28 || d <= 31 && t.Day() == d)
}

// In returns the instants, in UTC, at which zone's clocks showed s. They differ
// only in the hour that repeats. An error reads on from the stamp's text.
func (s Stamp) In(order Order, zone *time.Location) (early, late time.Time, err error) {
	if s.plain {
		order = s.orders
	}
	day, ok := s.day(order)
	if !ok || s.orders&order == 0 {
		return early, late, errors.New("is not a date in the order " + order.String())
	}
	wall := day.Add(s.clock)
	if s.zoned || zone == nil || zone == time.UTC {
		return wall, wall, nil
	}
	offset := func(t time.Time) time.Duration {
		_, seconds := t.In(zone).Zone()
		return time.Duration(seconds) * time.Second
	}
	// No offset reaches a day, so these are the ones on either side of any change near wall.
	before, after := offset(wall.Add(-24*time.Hour)), offset(wall.Add(24*time.Hour))
	early, late = wall.Add(-before), wall.Add(-after)
	switch fitsEarly, fitsLate := before == after || offset(early) == before, before == after || offset(late) == after; {
	case fitsEarly && fitsLate:
		return early, late, nil
	case fitsEarly:
		return early, early, nil
	case fitsLate:
		return late, late, nil
	}
	return time.Time{}, time.Time{}, fmt.Errorf("does not exist in %s, whose clocks skipped it; "+
		"if the device ignores summer time, give its fixed offset as the zone, such as +01:00", zone)
}

// Zone returns the zone of an IANA name or of a fixed offset such as +01:00.
func Zone(name string) (*time.Location, error) {
	c := cursor{rest: name}
	if offset, ok := c.offset(); ok && c.rest == "" && (offset == 0 || name[0] == '+' || name[0] == '-' || name[0] == 'U') {
		if offset == 0 {
			return time.UTC, nil
		}
		return time.FixedZone(name, int(offset/time.Second)), nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil, fmt.Errorf("unknown time zone %q; use a name such as Europe/Brussels, or an offset such as +01:00", name)
	}
	return zone, nil
}
