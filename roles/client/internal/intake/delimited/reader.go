// Package delimited reads CSV and its relatives as portals and spreadsheets
// save them. Input is UTF-8 with LF line endings.
package delimited

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"privapprox/roles/client/internal/intake/record"
)

// Reader splits rows into cells. Unlike encoding/csv it bounds a row, and takes
// spaces around quotes, and ="…".
type Reader struct {
	in        *bufio.Reader
	separator byte
	lines     int64
	size      int // of the row so far
	cells     []string
	// Line is where the last row started.
	Line int64
}

// NewReader reads rows whose cells are divided by separator.
func NewReader(in io.Reader, separator byte) *Reader {
	return &Reader{in: bufio.NewReaderSize(in, 1<<14), separator: separator}
}

func (r *Reader) faultf(format string, args ...any) error {
	return &record.Error{Line: r.Line, Message: fmt.Sprintf(format, args...)}
}

func (r *Reader) line() (string, error) {
	var long []byte
	for {
		part, err := r.in.ReadSlice('\n')
		if r.size += len(part); r.size > record.MaxLine {
			return "", r.faultf("the row is longer than %d bytes, which is the limit; is a closing quote missing?", record.MaxLine)
		}
		if errors.Is(err, bufio.ErrBufferFull) {
			long = append(long, part...)
			continue
		}
		if long != nil {
			part = append(long, part...)
		}
		if err != nil && (len(part) == 0 || !errors.Is(err, io.EOF)) {
			return "", err
		}
		r.lines++
		return strings.TrimSuffix(string(part), "\n"), nil
	}
}

// Next returns the trimmed cells of the next row that has any text, in a slice
// that it reuses. At the end it returns io.EOF.
func (r *Reader) Next() ([]string, error) {
	for {
		r.Line = r.lines + 1
		r.size = 0
		r.cells = r.cells[:0]
		rest, err := r.line()
		blank := true
		for more := true; more && err == nil; {
			var cell string
			if len(r.cells) == record.MaxFields {
				return nil, r.faultf("the row has more than %d columns, which is the limit", record.MaxFields)
			}
			if cell, rest, err = r.quoted(rest); err != nil {
				break
			}
			end := strings.IndexByte(rest, r.separator)
			if more = end >= 0; more {
				cell += rest[:end]
				rest = rest[end+1:]
			} else {
				cell += rest
			}
			// Ctrl-Z ends a DOS file, and a mark starts each of several joined ones.
			if cell = strings.TrimSpace(strings.TrimPrefix(cell, "\uFEFF")); cell != "" && cell != "\x1a" {
				blank = false
			}
			r.cells = append(r.cells, cell)
		}
		if err != nil || !blank {
			return r.cells, err
		}
	}
}

// quoted takes a quoted part from the start of text, if there is one.
func (r *Reader) quoted(text string) (cell, rest string, err error) {
	i := 0
	for i < len(text) && (text[i] == ' ' || text[i] == '=') {
		i++
	}
	if i == len(text) || text[i] != '"' {
		return "", text, nil
	}
	var out strings.Builder
	for rest = text[i+1:]; ; {
		before, after, closed := strings.Cut(rest, `"`)
		out.WriteString(before)
		switch {
		case !closed:
			out.WriteByte('\n')
			if rest, err = r.line(); errors.Is(err, io.EOF) {
				return "", "", r.faultf("a quote opens and never closes; close it or remove it")
			} else if err != nil {
				return "", "", err
			}
		case strings.HasPrefix(after, `"`):
			out.WriteByte('"')
			rest = after[1:]
		default:
			// Two stray quotes would otherwise swallow the rows between them.
			if tail := strings.TrimLeft(after, " "); r.lines > r.Line && tail != "" && tail[0] != r.separator {
				return "", "", r.faultf("a quote opens here and closes inside a cell on line %d; close it or remove it", r.lines)
			}
			if cell = out.String(); len(cell) > 2 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
				cell = cell[2 : len(cell)-1]
			}
			return cell, after, nil
		}
	}
}
