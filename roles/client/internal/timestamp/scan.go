package timestamp

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const advice = "write it as 2018-10-29T14:30:00Z, or in Unix seconds"

// Scan reads a date with or without a time of day and an offset, or a Unix time.
func Scan(text string) (Stamp, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return Stamp{}, errors.New("the time is missing; every row needs one")
	}
	c := cursor{rest: text}
	s, ok := c.date()
	if ok = ok && c.clock(&s); ok {
		for order := DMY; order <= YMD; order <<= 1 {
			if s.orders&order != 0 {
				if _, exists := s.day(order); !exists {
					s.orders &^= order
				}
			}
		}
	}
	if !ok || s.orders == 0 {
		if s, ok = unix(text); !ok {
			return s, fmt.Errorf("%.40q is not a time; %s", text, advice)
		}
	}
	return s, nil
}

// unix tells the unit by the number of digits: 9 to 11 are seconds (from 1973
// on), and each three more are a thousandth of that.
func unix(text string) (Stamp, bool) {
	whole, fraction, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	if len(whole) < 9 || len(whole) > 19 || whole[0] == '0' || strings.Trim(whole+fraction, "0123456789") != "" {
		return Stamp{}, false
	}
	point := 9 + len(whole)%3
	digits := whole + fraction + "000000000"
	seconds, _ := strconv.ParseInt(digits[:point], 10, 64)
	nanos, _ := strconv.ParseInt(digits[point:point+9], 10, 64)
	y, m, d := time.Unix(seconds, 0).UTC().Date()
	clock := time.Duration(seconds%86400)*time.Second + time.Duration(nanos)
	return Stamp{date: [3]int{y, int(m), d}, orders: YMD, plain: true, zoned: true, clock: clock}, true
}

// A cursor consumes the parts of a time from the left.
type cursor struct{ rest string }

// number takes up to most digits.
func (c *cursor) number(most int) (n, width int) {
	for width < most && width < len(c.rest) && c.rest[width]-'0' <= 9 {
		n = n*10 + int(c.rest[width]-'0')
		width++
	}
	c.rest = c.rest[width:]
	return n, width
}

// skip takes one byte, if it is among those of set.
func (c *cursor) skip(set string) bool {
	if c.rest == "" || strings.IndexByte(set, c.rest[0]) < 0 {
		return false
	}
	c.rest = c.rest[1:]
	return true
}

func (c *cursor) word(word string) bool {
	if len(c.rest) < len(word) || !strings.EqualFold(c.rest[:len(word)], word) {
		return false
	}
	c.rest = c.rest[len(word):]
	return true
}

// spaces includes the no-break ones that locales put before AM and PM.
func (c *cursor) spaces() {
	for skipped := true; skipped; {
		skipped = c.skip(" ") || c.rest != "" && c.rest[0] > 0x7f && (c.word("\u00a0") || c.word("\u202f"))
	}
}

// month takes an English month's name, or its first three letters.
func (c *cursor) month() int {
	for m := time.January; m <= time.December; m++ {
		if c.word(m.String()) || c.word(m.String()[:3]) {
			return int(m)
		}
	}
	return 0
}

func (c *cursor) date() (s Stamp, ok bool) {
	for day := time.Sunday; day <= time.Saturday && c.rest[0] > '9'; day++ {
		if c.word(day.String()) || c.word(day.String()[:3]) {
			c.skip(",")
			c.spaces()
			break
		}
	}
	var widths [3]int
	named := -1
	for i := range s.date {
		if i > 0 {
			if !c.skip("-/., ") {
				return s, false
			}
			c.spaces()
		}
		s.date[i], widths[i] = c.number(8)
		n := s.date[0]
		if widths[0] == 8 {
			// 20181029, unless the digits go on as those of a Unix time do.
			more := len(c.rest) - len(strings.TrimLeft(c.rest, "0123456789"))
			return Stamp{date: [3]int{n / 10000, n / 100 % 100, n % 100}, orders: YMD, plain: true}, n >= 19e6 && n < 21e6 &&
				(more == 0 || more == 4 || more == 6)
		}
		if widths[i] == 0 {
			if s.date[i] = c.month(); s.date[i] == 0 || named >= 0 || i == 2 {
				return s, false
			}
			named = i
		}
	}
	switch {
	case widths[1] > 2:
	case widths[0] == 4 && widths[2] <= 2:
		s.orders, s.plain = YMD, true
	case widths[0] > 2 || widths[2] != 2 && widths[2] != 4:
	case named == 0:
		s.orders, s.plain = MDY, true
	case named == 1:
		s.orders, s.plain = DMY, true
	case widths[2] == 4:
		s.orders = DMY | MDY
	default:
		s.orders = DMY | MDY | YMD
	}
	return s, s.orders != 0
}

// clock takes all that follows the date.
func (c *cursor) clock(s *Stamp) bool {
	if c.rest == "" {
		return true
	}
	c.skip("Tt_,")
	c.spaces()
	hour, width := c.number(2)
	c.skip(":.")
	minute, minuteWidth := c.number(2)
	if minuteWidth > 0 {
		c.skip(":.")
	}
	second, secondWidth := c.number(2)
	if width == 0 || minuteWidth == 1 || secondWidth == 1 || minute > 59 || second > 60 {
		return false
	}
	nanos := 0
	if secondWidth > 0 && c.skip(".,") {
		for nanos, width = c.number(9); width < 9; width++ {
			nanos *= 10
		}
		c.number(9)
	}
	c.spaces()
	if pm := c.word("pm") || c.word("p.m."); pm || c.word("am") || c.word("a.m.") {
		if hour > 12 {
			return false
		}
		hour %= 12
		if pm {
			hour += 12
		}
		c.spaces()
	}
	s.clock = time.Duration(hour*3600+minute*60+second)*time.Second + time.Duration(nanos)
	if s.clock > 24*time.Hour {
		return false
	}
	var offset time.Duration
	if c.rest != "" {
		if offset, s.zoned = c.offset(); !s.zoned {
			return false
		}
		// Go prints the zone's name after its offset.
		if c.skip(" ") && strings.Trim(c.rest, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") == "" && c.rest != "PM" && c.rest != "AM" {
			c.rest = ""
		}
	}
	s.clock -= offset
	return c.rest == ""
}

func (c *cursor) offset() (time.Duration, bool) {
	universal := c.skip("Zz") || c.word("UTC") || c.word("GMT")
	sign := time.Minute
	if c.skip("-") {
		sign = -sign
	} else if !c.skip("+") {
		return 0, universal
	}
	hours, width := c.number(2)
	c.skip(":")
	minutes, _ := c.number(2)
	return sign * time.Duration(hours*60+minutes), width > 0 && hours < 24 && minutes < 60
}
