package record

import (
	"bufio"
	"bytes"
	"database/sql/driver"
	"errors"
	"io"
	"math"
	"strconv"
	"strings"
)

// LineProtocol reads InfluxDB's line protocol:
//
//	measurement,tag=text field=1.5,count=3i,state="on" 1700000000000000000
//
// A record has the field "measurement", the tags, the fields, and then "time"
// as an int64 if the line has one.
type LineProtocol struct {
	lines  *bufio.Scanner
	record Record
}

// NewLineProtocol returns a reader of lines.
func NewLineProtocol(in io.Reader) *LineProtocol {
	lines := bufio.NewScanner(in)
	lines.Buffer(nil, MaxLine)
	return &LineProtocol{lines: lines}
}

// IsLineProtocol reports whether one line is a valid reading.
func IsLineProtocol(line []byte) bool {
	return parseLine(string(bytes.TrimSpace(line)), new(Record)) == nil
}

// Next returns the next record, or io.EOF. After an *Error it goes on with the
// next line, unless that line was too long.
func (l *LineProtocol) Next() (*Record, error) {
	for l.lines.Err() == nil && l.lines.Scan() {
		l.record.Line++
		if line := bytes.TrimSpace(l.lines.Bytes()); len(line) > 0 && line[0] != '#' {
			l.record.Fields = l.record.Fields[:0]
			return &l.record, parseLine(string(line), &l.record)
		}
	}
	switch err := l.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return nil, tooLong(l.record.Line + 1)
	case err != nil:
		return nil, err
	}
	return nil, io.EOF
}

func parseLine(line string, r *Record) error {
	bad := func(message string) error {
		return &Error{r.Line, message + "; a line is: measurement,tag=text field=1.5 timestamp"}
	}
	measurement, rest := cutName(line, ", ")
	if measurement == "" {
		return bad("the measurement is missing")
	}
	r.Fields = append(r.Fields, Field{"measurement", measurement})
	for strings.HasPrefix(rest, ",") {
		var name, value string
		if name, rest = cutName(rest[1:], ",= "); name != "" && strings.HasPrefix(rest, "=") {
			value, rest = cutName(rest[1:], ", ")
		}
		if value == "" {
			return bad("a tag is not name=text")
		}
		if err := r.add(name, value); err != nil {
			return err
		}
	}
	for rest = "," + strings.TrimLeft(rest, " "); strings.HasPrefix(rest, ","); {
		var name string
		var value driver.Value
		if name, rest = cutName(rest[1:], ",= "); name != "" && strings.HasPrefix(rest, "=") {
			value, rest = cutValue(rest[1:])
		}
		if value == nil {
			return bad("a field is not name=number, name=true or name=\"text\"")
		}
		if err := r.add(name, value); err != nil {
			return err
		}
	}
	if rest == "" {
		return nil
	}
	stamp, err := strconv.ParseInt(strings.TrimLeft(rest, " "), 10, 64)
	if err != nil || rest[0] != ' ' {
		return bad("the timestamp is not a whole number")
	}
	return r.add("time", stamp)
}

// cutName reads up to the first of some characters that has no backslash before it.
func cutName(text, stops string) (name, rest string) {
	var unescaped []byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && i+1 < len(text) && strings.IndexByte(`,= \`, text[i+1]) >= 0:
			unescaped, text, i = append(unescaped, text[:i]...), text[i+1:], 0
		case strings.IndexByte(stops, c) >= 0:
			return string(unescaped) + text[:i], text[i:]
		}
	}
	return string(unescaped) + text, ""
}

// cutValue reads a field's value, and returns nil if there is no valid one.
func cutValue(text string) (value driver.Value, rest string) {
	if strings.HasPrefix(text, `"`) {
		var unescaped []byte
		for i := 1; i < len(text); i++ {
			if text[i] == '"' {
				return string(unescaped), text[i+1:]
			}
			if text[i] == '\\' && i+1 < len(text) && (text[i+1] == '"' || text[i+1] == '\\') {
				i++
			}
			unescaped = append(unescaped, text[i])
		}
		return nil, ""
	}
	if end := strings.IndexAny(text, ", "); end >= 0 {
		text, rest = text[:end], text[end:]
	}
	switch text {
	case "t", "T", "true", "True", "TRUE":
		return truth(true), rest
	case "f", "F", "false", "False", "FALSE":
		return truth(false), rest
	}
	if digits := strings.TrimRight(text, "iu"); len(digits) == len(text)-1 {
		if n, err := strconv.ParseInt(digits, 10, 64); err == nil {
			return n, rest
		}
		if _, err := strconv.ParseUint(digits, 10, 64); err == nil {
			return digits, rest
		}
	}
	if x, err := strconv.ParseFloat(text, 64); err == nil && !math.IsNaN(x) && !math.IsInf(x, 0) && !strings.ContainsAny(text, "xX_") {
		return x, rest
	}
	return nil, ""
}
