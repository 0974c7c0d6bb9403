// Package display turns results into text for a terminal of 80 columns. It
// uses no colour, so the text reads the same through a pipe.
package display

import (
	"math"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// Width is the most columns that a line of prose or a chart takes.
const Width = 80

// Wrap breaks a paragraph into lines, each ending in a newline.
func Wrap(text string) string { return Hang("", text) }

// Hang is Wrap with a head, such as a name or a bullet, that the text is
// indented behind.
func Hang(head, text string) string {
	var out strings.Builder
	line := head
	empty := true
	for word := range strings.FieldsSeq(Clean(text)) {
		if !empty && columns(line)+1+columns(word) > Width {
			out.WriteString(line + "\n")
			line = strings.Repeat(" ", columns(head))
			empty = true
		}
		if !empty {
			line += " "
		}
		line += word
		empty = false
	}
	return out.String() + line + "\n"
}

// Clean replaces what a terminal would act on instead of showing. Text from
// the network passes through it.
func Clean(text string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case !unicode.IsPrint(r):
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// Number rounds to a whole number, with commas between thousands.
func Number[N int | int64 | float64](n N) string {
	return decimal(math.Round(float64(n)), 0)
}

// Count writes a number with its noun: "1 proxy", "3 proxies".
func Count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return Number(n) + " " + many
}

// Epsilon writes an ε to at most three decimals, rounded up so that it never
// claims more privacy than there is.
func Epsilon(epsilon float64) string {
	return strconv.FormatFloat(math.Ceil(epsilon*1000-1e-9)/1000+0, 'f', -1, 64)
}

// Percent writes a fraction as a percentage, to at most one decimal.
func Percent(fraction float64) string {
	return strings.TrimSuffix(strconv.FormatFloat(100*fraction, 'f', 1, 64), ".0") + "%"
}

func columns(text string) (n int) {
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.Is(unicode.Mn, r):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}

// left pads or cuts text to n columns.
func left(text string, n int) string {
	if columns(text) > n {
		runes := []rune(text)
		for columns(string(runes)) > n-1 {
			runes = runes[:len(runes)-1]
		}
		text = string(runes) + "…"
	}
	return text + strings.Repeat(" ", n-columns(text))
}

// right pads text to at least n columns.
func right(text string, n int) string { return strings.Repeat(" ", max(n-columns(text), 0)) + text }
