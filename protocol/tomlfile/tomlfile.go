// Package tomlfile reads the TOML files that people write by hand, and reports
// each mistake with its file, its line and a way to mend it. It is not meant for programs outside.
package tomlfile

import (
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"privapprox/protocol"
)

const (
	maxBytes      = 1 << 20
	newestVersion = 1
)

// Error is a mistake in a file. It matches protocol.ErrInvalid.
type Error struct {
	File    string // empty for a value that came from no file
	Line    int    // from 1; 0 where no line is at fault
	Key     string // such as "budget.epsilon" or "buckets[2]"; may be empty
	Message string // stands alone: it names the key where that helps
}

// Error returns "file:line: message", without the parts that are unknown.
func (e *Error) Error() string {
	switch {
	case e.File == "":
		return e.Message
	case e.Line == 0:
		return e.File + ": " + e.Message
	}
	return fmt.Sprintf("%s:%d: %s", e.File, e.Line, e.Message)
}

// Is reports whether target is protocol.ErrInvalid.
func (e *Error) Is(target error) bool { return target == protocol.ErrInvalid }

// File knows where each key of a decoded file stands. Keys are written as
// "budget.epsilon", "buckets[2]" or "table[1].name", with indexes from 0.
type File struct {
	name  string
	lines map[string]int
}

// Has reports whether the file sets key.
func (f *File) Has(key string) bool { return f.lines[key] != 0 }

// Empty reports whether the file has nothing but comments and white space.
func (f *File) Empty() bool { return len(f.lines) == 0 }

// Errorf returns an *Error at key's line or, if the file does not set key, at
// the line of the nearest table or list around it.
func (f *File) Errorf(key, format string, args ...any) error {
	at := key
	for at != "" && !f.Has(at) {
		at = at[:max(0, strings.LastIndexAny(at, ".["))]
	}
	return &Error{File: f.name, Line: f.lines[at], Key: key, Message: fmt.Errorf(format, args...).Error()}
}

// Decode reads data into a struct. Fields that the file does not set keep their
// values, so into may hold defaults; after an error it may be partly filled.
//
// A field's key is its toml tag, else its json tag, else its name in lower case.
// A type with UnmarshalText is read from text or a whole number. A table may be
// written as plain text if its struct has a field tagged `toml:"key,shorthand"`.
// The top-level key version belongs to Decode, and must be 1 if present.
//
// data is UTF-8 or UTF-16 with any line ending, and at most 1 MiB, with at most
// 8,000 keys and 100,000 list items.
func Decode[T any](name string, data []byte, into *T) (*File, error) {
	f := &File{name: name}
	if len(data) > maxBytes {
		return nil, f.Errorf("", "the file is larger than the limit of 1 MiB; check that it is the right one")
	}
	text, err := f.normalize(data)
	if err != nil {
		return nil, err
	}
	if err := f.checkSize(text); err != nil {
		return nil, err
	}
	document := map[string]any{}
	if err := toml.Unmarshal(text, &document); err != nil {
		var syntax *toml.DecodeError
		if errors.As(err, &syntax) {
			return nil, f.syntaxError(text, syntax)
		}
		return nil, f.Errorf("", "not valid TOML: %s", strings.TrimPrefix(err.Error(), "toml: "))
	}
	f.lines = keyLines(text)
	// The version comes first: a newer file's unknown keys are not typing mistakes.
	if written, ok := document["version"]; ok {
		version, _ := written.(int64)
		if version < 1 {
			return nil, f.Errorf("version", "version must be a whole number from 1; write version = %d or leave it out", newestVersion)
		}
		if err := protocol.CheckVersion("the file", int(min(version, 1<<30)), newestVersion); err != nil {
			return nil, f.Errorf("version", "%v", err)
		}
		delete(document, "version")
	}
	root := reflect.ValueOf(into).Elem()
	if err := (decoder{f, root.Type()}).assign("", document, root); err != nil {
		return nil, err
	}
	return f, nil
}
