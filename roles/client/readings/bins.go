package readings

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
	"privapprox/roles/client/internal/sandbox"
)

// A Number is a device's value under a query with a range, before rounding.
// Like a Truth it must not leave the client, so it prints redacted.
type Number struct {
	Clipped float64
	Group   int
}

// Format prints a placeholder under every verb.
func (Number) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "[redacted]") }

// Round picks one of the two nearest points of q's grid, and returns its bin. A nil Number is "no value".
func (n *Number) Round(q *query.Query, random *mechanism.Random) mechanism.Truth {
	if n == nil {
		return mechanism.Truth{}
	}
	const steps = 1 << 30
	draw := float64(random.IntN(steps)) / steps
	return mechanism.NewTruth(n.Group*q.Grid + q.Round(n.Clipped, draw))
}

// GroupLabel returns the label that q groups devices by. It is empty if q has no groups,
// or takes them from a column of its SQL's result. The SQL's text alone decides.
func GroupLabel(q *query.Query) (string, error) {
	if q.Groups == nil {
		return "", nil
	}
	names, err := sandbox.ResultNames(q.SQL)
	if err != nil {
		return "", invalidSQL(err)
	}
	switch i := slices.Index(names, sandbox.Fold(q.Groups.By)); {
	case i < 0:
		return q.Groups.By, nil
	case i == 0 && len(names) > 1:
		return "", protocol.Invalidf("the SQL selects the group %q first, where the value belongs; put the value before it", q.Groups.By)
	}
	return "", nil
}

// A result is what the SQL gave for some rows. Nothing in it is random, and it
// holds no label, so the devices that have no rows can share one.
type result struct {
	buckets []int
	number  *float64 // clipped
	group   string   // from the SQL's column
}

// A binner turns the SQL's results into each device's bins.
type binner struct {
	query   *query.Query
	matcher *query.Matcher
	random  *mechanism.Random
	// At most one of column and label is set, to the name that the group comes from.
	column, label string
	labels        map[string]string // by device
	defaultLabel  string
}

func (s Source) newBinner(q *query.Query) (*binner, error) {
	if q.Range != nil && q.Grid < 2 {
		return nil, errors.New("the query has a range but no grid; give it its plan's, with WithGrid")
	}
	matcher, err := q.Matcher()
	if err != nil {
		return nil, err
	}
	meterPatterns(matcher)
	b := &binner{query: q, matcher: matcher, random: mechanism.NewRandom()}
	if b.label, err = GroupLabel(q); err != nil {
		return nil, err
	}
	if b.label != "" {
		for name, value := range s.DefaultLabels {
			if sandbox.Fold(name) == sandbox.Fold(b.label) {
				b.defaultLabel = value
			}
		}
	} else if q.Groups != nil {
		b.column = q.Groups.By
	}
	return b, nil
}

// meterPatterns makes the buckets' regular expressions charge the device whose value they match.
func meterPatterns(matcher *query.Matcher) {
	patterns := map[*regexp.Regexp]sandbox.Pattern{}
	matcher.Search = func(re *regexp.Regexp, _ string) bool {
		patterns[re] = sandbox.NewPattern(re)
		return false
	}
	matcher.Text("\xff") // equals no bucket's text, so every pattern is tried
	matcher.Search = func(re *regexp.Regexp, text string) bool { return patterns[re].Search(text) }
}

// readLabels fails as a read of the rows does: to put every device in the last group would give a wrong count.
func (b *binner) readLabels(ctx context.Context, s Source) (err error) {
	if b.label != "" {
		b.labels, err = s.labels(ctx, b.label)
	}
	for device, value := range b.labels {
		// SQLite writes the real number 3 as "3.0", which belongs to the group "3".
		if whole, isReal := strings.CutSuffix(value, ".0"); isReal && !slices.Contains(b.query.Groups.Values, value) {
			b.labels[device] = whole
		}
	}
	return s.unread(err)
}

// add takes the first column of one of the SQL's rows.
func (b *binner) add(r *result, value driver.Value) {
	if whole, ok := value.(int64); ok {
		value = float64(whole)
	}
	var (
		bucket  int
		matches bool
	)
	switch value := value.(type) {
	case float64:
		if b.query.Range != nil && !math.IsNaN(value) {
			r.number = new(b.query.Clip(value))
			return
		}
		bucket, matches = b.matcher.Number(value)
	case string:
		bucket, matches = b.matcher.Text(value)
	}
	if matches && !slices.Contains(r.buckets, bucket) {
		r.buckets = append(r.buckets, bucket)
	}
}

// bins returns a device's truth, rounded afresh, and under a range the number behind it.
func (b *binner) bins(r result, device string) (mechanism.Truth, *Number) {
	value := r.group
	if b.label != "" {
		var listed bool
		if value, listed = b.labels[device]; !listed {
			value = b.defaultLabel
		}
	}
	group := b.query.Group(value)
	switch {
	case r.number != nil:
		number := &Number{Clipped: *r.number, Group: group}
		return number.Round(b.query, b.random), number
	case group > 0 && len(r.buckets) > 0: // with groups, one row counts
		return mechanism.NewTruth(group*b.query.Positions() + r.buckets[0]), nil
	}
	return mechanism.NewTruth(r.buckets...), nil
}

// groupText writes a value as groups.values would list it: 3 and 3.0 are both "3". NULL and blobs match none.
func groupText(value driver.Value) string {
	switch value := value.(type) {
	case int64:
		return strconv.FormatInt(value, 10)
	case float64:
		return strconv.FormatFloat(value, 'f', -1, 64)
	}
	return asText(value)
}
