package readings

import (
	"cmp"
	"database/sql/driver"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"privapprox/protocol"
	"privapprox/roles/client/internal/sandbox"
)

// A csvReader turns clean UTF-8 CSV into the rows of an imported table.
type csvReader struct {
	csv  *csv.Reader
	name string
	// columns are the table's: time and device if it has them, then the others.
	columns []string
	// These are positions in a record. device is -1 if there is none.
	times, others []int
	device        int
}

func newCSVReader(in io.Reader, opts ImportOptions) (*csvReader, error) {
	r := &csvReader{csv: csv.NewReader(in), name: cmp.Or(opts.Name, "input"), device: -1}
	r.csv.ReuseRecord = true
	header, err := r.record()
	if errors.Is(err, io.EOF) {
		return nil, protocol.Invalidf("%s is empty; its first line must name the columns", r.name)
	} else if err != nil {
		return nil, err
	}
	header[0] = strings.TrimPrefix(header[0], "\uFEFF")
	find := func(role, name string) (int, error) {
		i := slices.IndexFunc(header, func(h string) bool { return sandbox.Fold(h) == sandbox.Fold(name) })
		if i < 0 {
			return 0, r.invalidf("there is no %s column %q%s", role, name, suggest(name, "columns", header))
		}
		return i, nil
	}
	if !opts.NoTime {
		r.columns = append(r.columns, timeColumn)
		if len(opts.TimeColumns) == 0 {
			opts.TimeColumns = []string{timeColumn}
		}
		for _, name := range opts.TimeColumns {
			i, err := find("time", name)
			if err != nil {
				return nil, err
			}
			r.times = append(r.times, i)
		}
	}
	if opts.DeviceColumn != "" {
		r.columns = append(r.columns, deviceColumn)
		if r.device, err = find("device", opts.DeviceColumn); err != nil {
			return nil, err
		}
	}
	for i, name := range header {
		switch {
		case i == r.device || slices.Contains(r.times, i):
			continue
		case opts.DeviceColumn == "" && r.device < 0 && sandbox.Fold(name) == deviceColumn:
			// Whatever has this name is taken for the device's ID, so it must stay text.
			r.device = i
			r.columns = slices.Insert(r.columns, min(len(r.times), 1), deviceColumn)
			continue
		case name == "" || strings.ContainsRune(name, 0):
			return nil, r.invalidf("column %d has no usable name; give it one", i+1)
		case lists(r.columns, name) || sandbox.Fold(name) == timeColumn:
			return nil, r.invalidf("column %d is named %q, which is already taken; rename it", i+1, name)
		}
		r.columns, r.others = append(r.columns, name), append(r.others, i)
	}
	return r, nil
}

// next appends the next row's values to row, and returns its time too. At the end it returns io.EOF.
func (r *csvReader) next(row []driver.Value) ([]driver.Value, time.Time, error) {
	var at time.Time
	record, err := r.record()
	if err != nil {
		return nil, at, err
	}
	if len(r.times) > 0 {
		text := record[r.times[0]]
		for _, i := range r.times[1:] {
			text += " " + record[i]
		}
		var ok bool
		if at, ok = parseTime(text); !ok {
			return nil, at, r.invalidf("%.40q is not a time; write it as 2018-10-29T00:00:00Z or 2018-10-29 00:00:00", text)
		}
		row = append(row, at.Format(TimeLayout))
	}
	if r.device >= 0 {
		if record[r.device] == "" {
			return nil, at, r.invalidf("the device is empty; every row must name its device")
		}
		row = append(row, record[r.device])
	}
	for _, i := range r.others {
		row = append(row, parseCell(record[i]))
	}
	return row, at, nil
}

func (r *csvReader) record() ([]string, error) {
	record, err := r.csv.Read()
	var malformed *csv.ParseError
	switch {
	case errors.As(err, &malformed):
		return nil, protocol.Invalidf("%s:%d: %w; the file must be comma-separated, with a field for each column on every line", r.name, malformed.Line, malformed.Err)
	case errors.Is(err, io.EOF):
		return nil, io.EOF
	case err != nil:
		return nil, fmt.Errorf("read %s: %w", r.name, err)
	case slices.ContainsFunc(record, func(field string) bool { return !utf8.ValidString(field) }):
		return nil, r.invalidf("the text is not UTF-8; save the file as UTF-8")
	}
	return record, nil
}

// invalidf reports a fault in the record last read.
func (r *csvReader) invalidf(format string, args ...any) error {
	line, _ := r.csv.FieldPos(0)
	return protocol.Invalidf("%s:%d: %s", r.name, line, fmt.Sprintf(format, args...))
}

func parseTime(text string) (time.Time, bool) {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		t, err = time.Parse(time.DateTime, text)
	}
	t = t.UTC().Truncate(time.Millisecond)
	return t, err == nil && t.Year() >= 0 && t.Year() <= 9999
}

// parseCell keeps as text the digits that a number would lose: those of 007, or of an integer beyond 64 bits.
func parseCell(text string) driver.Value {
	if text == "" {
		return nil
	}
	digits := strings.TrimLeft(text, "+-")
	if strings.Trim(text, "0123456789+-.eE") != "" || len(digits) > 1 && digits[0] == '0' && '0' <= digits[1] && digits[1] <= '9' {
		return text
	}
	if strings.ContainsAny(text, ".eE") {
		if f, err := strconv.ParseFloat(text, 64); err == nil {
			return f
		}
	} else if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return n
	}
	return text
}
