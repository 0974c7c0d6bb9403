// Package record streams readings that name their own fields: JSON, and
// InfluxDB line protocol. Input is UTF-8.
package record

import (
	"database/sql/driver"
	"fmt"

	"privapprox/protocol"
)

// Limits on one record.
const (
	MaxLine   = 1 << 20 // bytes
	MaxFields = 1000
	MaxName   = 1024 // bytes in the name of a field or a device
	MaxDepth  = 16   // of objects and arrays inside each other
)

// Field is a named value: nil, an int64, a float64 or a string. True is 1.
type Field struct {
	Name  string
	Value driver.Value
}

// Record is one reading. It is valid until the next is read.
type Record struct {
	// Line is where it starts, from 1.
	Line   int64
	Fields []Field
}

func (r *Record) add(name string, value driver.Value) error {
	if len(r.Fields) == MaxFields {
		return &Error{r.Line, fmt.Sprintf("a record has more than %d fields, which is the limit", MaxFields)}
	}
	if len(name) > MaxName {
		return nameTooLong(r.Line)
	}
	r.Fields = append(r.Fields, Field{name, value})
	return nil
}

// Error is a mistake in the input. It quotes no value, so it may be logged,
// and it matches protocol.ErrInvalid.
type Error struct {
	Line    int64
	Message string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

// Is reports whether target is protocol.ErrInvalid.
func (e *Error) Is(target error) bool { return target == protocol.ErrInvalid }

func tooLong(line int64) error {
	return &Error{line, fmt.Sprintf("a record is longer than %d bytes, which is the limit", MaxLine)}
}

func nameTooLong(line int64) error {
	return &Error{line, fmt.Sprintf("a field's name is longer than %d bytes, which is the limit", MaxName)}
}

func truth(is bool) driver.Value {
	if is {
		return int64(1)
	}
	return int64(0)
}
