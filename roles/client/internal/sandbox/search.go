package sandbox

import (
	"database/sql/driver"
	"fmt"
	"io"
	"regexp"
	"regexp/syntax"
	"strings"

	"privapprox/protocol/query"
)

// A Pattern is a regular expression that charges for its matches.
type Pattern struct {
	re   *regexp.Regexp
	size int // of its program
}

// NewPattern weighs re. It is slow, so call it before Box.Run.
func NewPattern(re *regexp.Regexp) Pattern {
	parsed, err := syntax.Parse(re.String(), syntax.Perl)
	if err != nil {
		return Pattern{re, maxPatternSteps}
	}
	return Pattern{re, patternSteps(parsed)}
}

// runesPerLook keeps the largest pattern within a millisecond of the time limit.
const runesPerLook = 32

// Search reports whether the pattern matches text. Within Box.Run it gives up
// if the allowance does not cover the match, and that Run then fails.
func (p Pattern) Search(text string) bool {
	if charge(1+p.size*(len(text)+1)/patternPairsPerStep) != nil {
		return false
	}
	if len(text) <= runesPerLook {
		return p.re.MatchString(text)
	}
	return p.re.MatchReader(&watchedText{text: strings.NewReader(text)})
}

// watchedText ends early when the time is up, which is the only way to stop a match.
type watchedText struct {
	text *strings.Reader
	read int
}

func (w *watchedText) ReadRune() (r rune, size int, err error) {
	w.read++
	if w.read%runesPerLook == 0 && charge(0) != nil {
		w.text.Reset("")
		return 0, 0, io.EOF
	}
	return w.text.ReadRune()
}

// A patternCache keeps the last pattern that REGEXP compiled.
type patternCache struct {
	last Pattern
	// paid is cleared for each device, which pays for compiling whether or not the device before it did the work.
	paid bool
}

func (c *patternCache) match(pattern, subject driver.Value) (driver.Value, error) {
	if err := charge(callSteps); err != nil {
		return nil, err
	}
	p, hasPattern := text(pattern)
	s, hasSubject := text(subject)
	if !hasPattern || !hasSubject {
		return nil, nil
	}
	if err := c.compile(p); err != nil {
		return nil, err
	}
	return c.last.Search(s), charge(0)
}

// compile bounds the program's size, because each character of a match takes time in proportion to it.
func (c *patternCache) compile(pattern string) error {
	cached := c.last.re != nil && c.last.re.String() == pattern
	if cached && c.paid {
		return nil
	}
	if len(pattern) > maxPatternBytes {
		return fmt.Errorf("a REGEXP pattern is longer than %d bytes; shorten it", maxPatternBytes)
	}
	// Parsing cannot be interrupted, so it is paid for by the pattern's text alone.
	if err := charge(len(pattern)*compileSteps + query.PatternCost(pattern)*foldingSteps); err != nil {
		return err
	}
	next := c.last
	if !cached {
		parsed, err := syntax.Parse(pattern, syntax.Perl)
		if err != nil {
			return err
		}
		next = Pattern{size: patternSteps(parsed)}
	}
	if next.size > maxPatternSteps {
		return fmt.Errorf("a REGEXP pattern expands to more than %d steps; use smaller repeat counts", maxPatternSteps)
	}
	err := charge(next.size * compileSteps)
	if err == nil && !cached {
		next.re, err = regexp.Compile(pattern)
	}
	if err == nil {
		c.last = next
		c.paid = true
	}
	return err
}

// patternSteps estimates the size of re's program from above, without building it.
func patternSteps(re *syntax.Regexp) int {
	steps := 2
	if re.Op == syntax.OpLiteral {
		steps = len(re.Rune)
	}
	for _, sub := range re.Sub {
		steps += patternSteps(sub)
	}
	switch re.Op {
	case syntax.OpAlternate:
		steps += len(re.Sub)
	case syntax.OpRepeat:
		steps *= max(re.Min, re.Max, 1)
	}
	return min(steps, maxPatternSteps+1)
}
