package record

import (
	"bufio"
	"bytes"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// JSON reads objects: one a line, one after another, or the elements of an
// array. A nested object's fields are named parent_child, and an array's
// elements name_1, name_2 and so on.
//
// It finds where each object ends by itself, to bound its size and know its
// line, and leaves the parsing to encoding/json.
type JSON struct {
	in      *bufio.Reader
	line    int64
	inArray bool
	// needsComma is set after an array's element, and needsValue after its comma.
	needsComma, needsValue bool
	broken                 bool // the input cannot be followed any further
	object                 []byte
	record                 Record
}

// NewJSON returns a reader of JSON records.
func NewJSON(in io.Reader) *JSON { return &JSON{in: bufio.NewReaderSize(in, 64<<10), line: 1} }

// Next returns the next record, or io.EOF. After an *Error in JSON Lines it
// goes on with the next line; elsewhere, with the next object if it can tell
// where that starts, and otherwise it repeats the error.
func (j *JSON) Next() (*Record, error) {
	if j.broken {
		return nil, fmt.Errorf("%w; nothing after it can be read", &Error{j.line, "the JSON is broken"})
	}
	if err := j.seekObject(); err != nil {
		return nil, err
	}
	j.record.Line = j.line
	j.record.Fields = j.record.Fields[:0]
	if err := j.readObject(); err != nil {
		return nil, err
	}
	if !json.Valid(j.object) {
		return nil, &Error{j.record.Line, "this object is not valid JSON; check its quotes, commas and numbers"}
	}
	decoder := json.NewDecoder(bytes.NewReader(j.object))
	decoder.UseNumber()
	return &j.record, j.flatten(decoder, "")
}

// seekObject reads up to and including an object's opening brace.
func (j *JSON) seekObject() error {
	for {
		c, err := j.in.ReadByte()
		if errors.Is(err, io.EOF) && j.inArray {
			j.inArray = false
			return &Error{j.line, "the array has no closing ]; the input may be cut short"}
		}
		if err != nil {
			return err
		}
		switch {
		case c == '\n':
			j.line++
		case c == ' ', c == '\t', c == '\r':
		case c == '{' && !j.needsComma:
			j.needsComma, j.needsValue = j.inArray, false
			return nil
		case c == '[' && !j.inArray:
			j.inArray = true
		case c == ',' && j.needsComma:
			j.needsComma, j.needsValue = false, true
		case c == ']' && j.inArray && !j.needsValue:
			j.inArray, j.needsComma = false, false
		default:
			return j.resume(&Error{j.line, `expected a reading as a JSON object, such as {"time": "2026-01-12T08:00:00Z", "kwh": 0.4}`})
		}
	}
}

// resume skips the rest of a bad line, and returns its error.
func (j *JSON) resume(failure error) error {
	j.broken = j.inArray
	for skipped := 0; !j.broken; skipped++ {
		c, err := j.in.ReadByte()
		j.broken = skipped > MaxLine
		if c == '\n' || err != nil {
			j.line++
			break
		}
	}
	return failure
}

// readObject reads from after an opening brace to the one that closes it.
func (j *JSON) readObject() error {
	j.object = append(j.object[:0], '{')
	for depth, inString, escaped := 1, false, false; depth > 0; {
		c, err := j.in.ReadByte()
		if errors.Is(err, io.EOF) {
			j.inArray = false
			return &Error{j.record.Line, "this object has no closing }; the input may be cut short"}
		}
		if err != nil {
			return err
		}
		if j.object = append(j.object, c); len(j.object) > MaxLine {
			j.broken = true
			return tooLong(j.record.Line)
		}
		switch {
		case c == '\n':
			j.line++
			// In JSON Lines, an object that stays open must not swallow those after it.
			if next, _ := j.in.Peek(1); inString || (!j.inArray && depth == 1 && string(next) == "{") {
				j.broken = j.inArray
				return &Error{j.record.Line, "this object or one of its strings is not closed"}
			}
		case escaped:
			escaped = false
		case inString:
			inString = c != '"'
			escaped = c == '\\'
		case c == '"':
			inString = true
		case c == '{', c == '[':
			depth++
			if depth > MaxDepth {
				return j.resume(&Error{j.record.Line, fmt.Sprintf("values are nested more than %d deep, which is the limit", MaxDepth)})
			}
		case c == '}', c == ']':
			depth--
		}
	}
	return nil
}

// flatten adds the next value, which is valid JSON, under a name.
func (j *JSON) flatten(decoder *json.Decoder, name string) error {
	token, err := decoder.Token()
	if err != nil {
		return err
	}
	switch value := token.(type) {
	case json.Delim:
		if name != "" {
			name += "_"
		}
		for i := 1; decoder.More(); i++ {
			child := strconv.Itoa(i)
			if value == '{' {
				if token, err = decoder.Token(); err != nil {
					return err
				}
				child, _ = token.(string)
			}
			if len(name)+len(child) > MaxName {
				return nameTooLong(j.record.Line)
			}
			if err := j.flatten(decoder, name+child); err != nil {
				return err
			}
		}
		_, err = decoder.Token()
		return err
	case json.Number:
		return j.record.add(name, number(string(value)))
	case bool:
		return j.record.add(name, truth(value))
	case string:
		return j.record.add(name, value)
	}
	return j.record.add(name, nil)
}

// number keeps as text what neither an int64 nor a float64 would hold exactly,
// such as a long identifier.
func number(text string) driver.Value {
	n, err := strconv.ParseInt(text, 10, 64)
	if err == nil {
		return n
	}
	if x, invalid := strconv.ParseFloat(text, 64); invalid == nil && !errors.Is(err, strconv.ErrRange) {
		return x
	}
	return text
}
