// Package number reads numbers with a decimal point or a decimal comma.
package number

import (
	"database/sql/driver"
	"strconv"
	"strings"
)

// Marks is a set of decimal marks.
type Marks uint8

// The decimal marks.
const (
	Point Marks = 1 << iota
	Comma
)

// Form describes how a text is spelled.
type Form struct {
	// Marks are those with which it is a number; none if it is not one.
	Marks Marks
	// Digits is set if it has no point, comma or grouping, so that Marks do not matter.
	Digits bool
	// Identifier is set if a number would lose something: the zeros of 007, or,
	// in floating point, digits past the 15th.
	Identifier bool
}

// Missing reports whether a trimmed text stands for no value.
func Missing(text string) bool {
	if text == "" || len(text) > 4 || text[0]-'0' <= 9 {
		return text == ""
	}
	switch strings.ToLower(text) {
	case "?", "nan", "-nan", "na", "n/a", "#n/a", "null", `\n`, "-", "--", "—", "–":
		return true
	}
	return false
}

// Examine returns a trimmed text's form.
func Examine(text string) (f Form) {
	text, negative := unsigned(text)
	whole := digits(text)
	if whole == len(text) && whole > 0 {
		return Form{Point | Comma, true, !negative && (whole > 15 || whole > 1 && text[0] == '0')}
	}
	if fits(text, '.', ",") {
		f.Marks |= Point
	}
	// Four groups between dots are more likely an IP address.
	if fits(text, ',', ".") && (strings.Count(text, ".") != 3 || strings.Contains(text, ",")) {
		f.Marks |= Comma
	}
	f.Digits = f.Marks == Point|Comma && !strings.ContainsAny(text, ".,")
	return f
}

func unsigned(text string) (rest string, negative bool) {
	if text != "" && (text[0] == '-' || text[0] == '+') {
		return text[1:], text[0] == '-'
	}
	return strings.CutPrefix(text, "−")
}

func digits(text string) (n int) {
	for n < len(text) && text[n]-'0' <= 9 {
		n++
	}
	return n
}

func fits(text string, mark byte, group string) bool {
	n := digits(text)
	rest := text[n:]
	if n >= 1 && n <= 3 && text[0] != '0' && len(rest) > 3 && rest[0] != mark {
		for _, group := range [...]string{group, " ", "\u00a0", "\u202f", "'", "’"} {
			before := len(rest)
			for strings.HasPrefix(rest, group) && digits(rest[len(group):]) == 3 {
				rest = rest[len(group)+3:]
			}
			if len(rest) < before {
				break
			}
		}
	}
	if rest != "" && rest[0] == mark {
		fraction := digits(rest[1:])
		n += fraction
		rest = rest[1+fraction:]
	}
	if rest != "" && rest[0]|0x20 == 'e' {
		exponent, _ := unsigned(rest[1:])
		return n > 0 && exponent != "" && digits(exponent) == len(exponent)
	}
	return n > 0 && rest == ""
}

// Parse returns an int64 or a float64 for a text whose Marks include mark, or
// the text itself if it is out of range.
func Parse(text string, mark Marks) driver.Value {
	var buffer [32]byte
	plain := buffer[:0]
	whole := true
	rest, negative := unsigned(text)
	if negative {
		plain = append(plain, '-')
	}
	for _, r := range rest {
		switch {
		case r >= '0' && r <= '9':
			plain = append(plain, byte(r))
		case r == '.' && mark == Point || r == ',' && mark == Comma:
			plain = append(plain, '.')
			whole = false
		case r == 'e' || r == 'E':
			plain = append(plain, 'e')
			whole = false
		case r == '-' || r == '−':
			plain = append(plain, '-')
		}
	}
	if whole {
		if n, err := strconv.ParseInt(string(plain), 10, 64); err == nil {
			return n
		}
	} else if f, err := strconv.ParseFloat(string(plain), 64); err == nil {
		return f
	}
	return text
}
