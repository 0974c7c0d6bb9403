package query

import (
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	// lastCased is about where the characters that have a case end.
	lastCased = 0x1ffff
	// classCost is for copying and sorting the ranges of a class such as \pL.
	classCost = 4000
)

var ignoresCase = regexp.MustCompile(`\(\?[a-zA-Z]*i`)

// PatternCost estimates from above the work of parsing a regular expression, which
// its compiled size does not show. Its unit is one character's case folding: under (?i), Go's
// parser visits every character of a range. Each hyphen counts as a range from
// zero, so that no escape or bracket can hide one.
func PatternCost(source string) int {
	cost := classCost * (strings.Count(source, `\p`) + strings.Count(source, `\P`))
	if !ignoresCase.MatchString(source) {
		return cost
	}
	for i := range len(source) {
		if source[i] == '-' {
			cost += min(firstCharacter(source[i+1:]), lastCased)
		}
	}
	return cost
}

// firstCharacter returns at least the code of the character that text starts with.
func firstCharacter(text string) int {
	if rest, ok := strings.CutPrefix(text, `\x{`); ok {
		digits, _, _ := strings.Cut(rest, "}")
		code, _ := strconv.ParseUint(digits, 16, 31) // the parser refuses a bad one
		return int(code)
	}
	if strings.HasPrefix(text, `\`) {
		return 0o777 // the largest of the other escapes
	}
	if text == "" {
		return 0
	}
	r, _ := utf8.DecodeRuneInString(text)
	return int(r)
}
