package query

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"regexp/syntax"
	"slices"
	"sort"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Matcher finds the first of a query's buckets that a value falls in. It is
// safe for concurrent use.
type Matcher struct {
	// Search is (*regexp.Regexp).MatchString at first. A caller that must bound
	// the time that a long text takes replaces it before use.
	Search func(re *regexp.Regexp, text string) bool

	intervals []interval      // disjoint, ascending
	equal     map[string]int  // bucket by text
	patterns  []patternBucket // in bucket order
	programs  int             // total size of the patterns
	parseCost int             // of all the patterns
}

type patternBucket struct {
	*regexp.Regexp
	bucket int
}

// noBucket sorts after every bucket, so the first match is the least index.
const noBucket = math.MaxInt

// Matcher compiles the query's buckets.
func (q *Query) Matcher() (*Matcher, error) {
	if len(q.Buckets) > maxBuckets {
		return nil, mistake("buckets", "there are %d buckets, over the limit of %d; merge some", len(q.Buckets), maxBuckets)
	}
	m := &Matcher{Search: (*regexp.Regexp).MatchString, equal: map[string]int{}}
	for i, b := range q.Buckets {
		if b.Match == "" {
			return nil, mistake(bucketKey(i), `bucket %d has nothing to match; `+
				`write it as "[0, 1)" or { label = "low", match = "[0, 1)" }`, i+1)
		}
		if err := m.add(i, b.Match); err != nil {
			return nil, mistake(bucketKey(i), "bucket %.60q %v", b.Match, err)
		}
	}
	slices.SortStableFunc(m.intervals, func(a, b interval) int { return cmp.Compare(a.low, b.low) })
	for i := 1; i < len(m.intervals); i++ {
		if a, b := m.intervals[i-1], m.intervals[i]; b.low <= a.high {
			first, second := min(a.bucket, b.bucket), max(a.bucket, b.bucket)
			return nil, mistake(bucketKey(second), `bucket %q overlaps %q; `+
				`a number may fall in one range only, so move an edge or leave it out with "(" or ")"`,
				q.Buckets[second].Match, q.Buckets[first].Match)
		}
	}
	return m, nil
}

func (m *Matcher) add(bucket int, match string) error {
	if len(match) > maxMatchBytes {
		return fmt.Errorf("is longer than %d bytes; shorten it", maxMatchBytes)
	}
	if !utf8.ValidString(match) {
		return errors.New("is not UTF-8; retype it")
	}
	if text, ok := strings.CutPrefix(match, "="); ok {
		if _, taken := m.equal[text]; taken {
			return errors.New("is listed twice; remove one")
		}
		m.equal[text] = bucket
		return nil
	}
	switch trimmed := strings.TrimSpace(match); {
	case strings.HasPrefix(trimmed, "/"):
		return m.addPattern(bucket, trimmed[1:])
	case strings.HasPrefix(trimmed, "["), strings.HasPrefix(trimmed, "("):
		span, err := parseInterval(trimmed)
		if err != nil {
			return err
		}
		span.bucket = bucket
		m.intervals = append(m.intervals, span)
		return nil
	}
	return fmt.Errorf(`is of no known kind; `+
		`write a range such as "[0, 0.5)", equal text such as %.60q, or a regular expression such as "/^err/"`, "="+match)
}

func (m *Matcher) addPattern(bucket int, rest string) error {
	source, closed := strings.CutSuffix(rest, "/")
	if !closed {
		return errors.New(`does not end in "/"; write a regular expression as "/^err/", or "/(?i)^err/" to ignore case`)
	}
	if m.parseCost += PatternCost(source); m.parseCost > maxParseCost {
		return errors.New(`makes the query's regular expressions too slow to compile; ` +
			`use narrower ranges under (?i), or fewer classes such as \pL`)
	}
	size, err := programSize(source)
	if err != nil {
		return fmt.Errorf("is not a regular expression in RE2 syntax: %q", strings.TrimPrefix(err.Error(), "error parsing regexp: "))
	}
	if size > maxProgram {
		return fmt.Errorf("compiles to %d steps, over the limit of %d; use smaller repeat counts", size, maxProgram)
	}
	if m.programs += size; m.programs > maxAllPrograms {
		return fmt.Errorf("takes the query's regular expressions over %d steps in all; use fewer or simpler ones", maxAllPrograms)
	}
	compiled, err := regexp.Compile(source)
	if err != nil {
		return err
	}
	m.patterns = append(m.patterns, patternBucket{compiled, bucket})
	return nil
}

// programSize counts a compiled expression's instructions. A class such as \pL
// is one instruction with kilobytes of ranges, so those count too.
func programSize(source string) (int, error) {
	tree, err := syntax.Parse(source, syntax.Perl)
	if err != nil {
		return 0, err
	}
	program, err := syntax.Compile(tree.Simplify())
	if err != nil {
		return 0, err
	}
	size := 0
	for _, instruction := range program.Inst {
		size += 1 + len(instruction.Rune)/64
	}
	return size, nil
}

// Number returns the bucket of a number. Text buckets see its shortest decimal
// form, without an exponent: 1.0 meets "=1". NaN is in no bucket.
func (m *Matcher) Number(value float64) (bucket int, ok bool) {
	if math.IsNaN(value) {
		return 0, false
	}
	bucket = m.byRange(value)
	if len(m.equal)+len(m.patterns) > 0 {
		bucket = m.byText(decimal(value), bucket)
	}
	return result(bucket)
}

// Text returns the bucket of a text. One that is a plain decimal number, such
// as "1.5", also meets the ranges.
func (m *Matcher) Text(value string) (bucket int, ok bool) {
	bucket = noBucket
	if number, plain := plainNumber(value); plain {
		bucket = m.byRange(number)
	}
	return result(m.byText(value, bucket))
}

func (m *Matcher) byRange(value float64) int {
	i := sort.Search(len(m.intervals), func(i int) bool { return m.intervals[i].high >= value })
	if i < len(m.intervals) && m.intervals[i].low <= value {
		return m.intervals[i].bucket
	}
	return noBucket
}

// byText returns the first text bucket before best that matches, or else best.
func (m *Matcher) byText(value string, best int) int {
	if bucket, ok := m.equal[value]; ok {
		best = min(best, bucket)
	}
	for _, p := range m.patterns {
		if p.bucket > best {
			break
		}
		if m.Search(p.Regexp, value) {
			return p.bucket
		}
	}
	return best
}

func result(bucket int) (int, bool) {
	if bucket == noBucket {
		return 0, false
	}
	return bucket, true
}

func decimal(value float64) string {
	if value == 0 { // also −0
		return "0"
	}
	return strconv.FormatFloat(value, 'f', -1, 64)
}
