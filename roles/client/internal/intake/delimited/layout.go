package delimited

import (
	"errors"
	"io"
	"slices"
	"strings"

	"privapprox/roles/client/internal/intake/number"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/timestamp"
)

// sampleRows is how far down the header is looked for.
const sampleRows = 200

// Layout is how a file is arranged.
type Layout struct {
	Separator byte
	// Names may be empty, or repeat. They are on NamesLine.
	Names     []string
	NamesLine int64
	// Headers are all the header rows: names, groups and units.
	Headers [][]string
	// LastHeader is the line after which the data starts; First is its first row, if any.
	LastHeader int64
	First      []string
}

type row struct {
	line  int64
	cells []string
}

// Detect finds the layout from a file's head. timeNames are what the time
// column may be called; without any, the header is a single row.
func Detect(head string, timeNames []string) (*Layout, error) {
	separator, rows, width, err := split(head)
	if len(rows) == 0 {
		return nil, err
	}
	full := func(r row) bool { return 2*filled(r.cells) > width || len(r.cells) == width && filled(r.cells) > 1 }
	top := slices.IndexFunc(rows, func(r row) bool {
		return full(r) && len(r.cells) >= width-1 && !slices.ContainsFunc(r.cells, IsDate) &&
			slices.ContainsFunc(r.cells, func(cell string) bool {
				cell = strings.TrimLeft(cell, "# ")
				return slices.ContainsFunc(timeNames, func(name string) bool { return strings.EqualFold(name, cell) })
			})
	})
	if top < 0 {
		top = slices.IndexFunc(rows, func(r row) bool { return full(r) && !isData(r) && !strings.HasPrefix(r.cells[0], "# ") })
	}
	// A header below rows of data is not their header.
	if top < 0 || top > 0 && filled(rows[0].cells) == width && width > 2 && slices.ContainsFunc(rows[0].cells, IsDate) {
		top = 0
		if isData(rows[0]) {
			return nil, &record.Error{Line: rows[0].line, Message: "no row names the columns; add one above the data, such as time,kwh"}
		}
	}
	end := top + 1
	if i := slices.IndexFunc(rows[end:], isData); i >= 0 && len(timeNames) > 0 {
		end += i
	}
	l := &Layout{Separator: separator, LastHeader: rows[end-1].line}
	if end < len(rows) {
		l.First = rows[end].cells
	}
	best := rows[top]
	for i, r := range rows[:end] {
		if i != top && len(r.cells) != len(rows[top].cells) {
			continue
		}
		l.Headers = append(l.Headers, r.cells)
		if i > top && !isUnits(r.cells) && distinct(r.cells) > distinct(best.cells) {
			best = r
		}
	}
	l.Names = qualify(best.cells, l.Headers)
	l.NamesLine = best.line
	l.Names[0] = strings.TrimPrefix(l.Names[0], "# ")
	if name, ok := strings.CutPrefix(l.Names[0], "#"); ok && name != "" {
		l.Names[0] = name
	}
	return l, nil
}

// split picks the separator that gives the most rows of one width. A comma
// loses a tie, since it may be a decimal mark.
func split(head string) (separator byte, rows []row, width int, err error) {
	candidates := "\t;|,"
	skip := int64(0)
	first, _, _ := strings.Cut(head, "\n")
	if first = strings.TrimPrefix(first, `"`); len(first) > 4 && strings.EqualFold(first[:4], "sep=") && first[4] < 0x80 &&
		first[4] != '"' {
		candidates = first[4:5]
		skip = 1
	}
	best := 0
	for _, candidate := range []byte(candidates) {
		var sample []row
		reader := NewReader(strings.NewReader(head), candidate)
		widths := map[int]int{}
		usual := 1
		cells, failure := reader.Next()
		for ; failure == nil && len(sample) < sampleRows; cells, failure = reader.Next() {
			if reader.Line > skip {
				sample = append(sample, row{reader.Line, slices.Clone(cells)})
			}
			if n := len(cells); n > 1 && reader.Line > skip {
				widths[n]++
				if widths[n] > widths[usual] || widths[n] == widths[usual] && n > usual {
					usual = n
				}
			}
		}
		if len(cells) == 0 && len(sample) == 0 && !errors.Is(failure, io.EOF) && best == 0 {
			return 0, nil, 0, failure
		}
		if widths[usual] > best || best == 0 {
			separator, rows, width, best, err = candidate, sample, usual, widths[usual], failure
		}
	}
	return separator, rows, width, err
}

// IsDate reports whether a cell is a date or a time that cannot be taken for a number.
func IsDate(cell string) bool {
	_, err := timestamp.Scan(cell)
	return err == nil && number.Examine(cell).Marks == 0
}

// isData is false for a row of serial numbers, which has nothing above the times.
func isData(r row) bool {
	return !strings.HasPrefix(r.cells[0], "# ") && slices.ContainsFunc(r.cells, func(cell string) bool {
		return IsDate(cell) || r.cells[0] != "" && number.Examine(cell).Marks != 0 || !number.Missing(cell) &&
			r.cells[0] == "" && strings.Contains(cell, ".") && number.Examine(cell).Marks != 0
	})
}

func isUnits(cells []string) bool {
	bracketed := 0
	for _, cell := range cells {
		if cell != "" && (cell[0] == '[' || cell[0] == '(') {
			bracketed++
		}
	}
	return 2*bracketed >= filled(cells)
}

func filled(cells []string) (n int) {
	for _, cell := range cells {
		if cell != "" {
			n++
		}
	}
	return n
}

func distinct(cells []string) int {
	return filled(slices.Compact(slices.Sorted(slices.Values(cells))))
}

// qualify puts a group's name before names that repeat, if that tells them all apart.
func qualify(names []string, headers [][]string) []string {
	counts := map[string]int{}
	for _, name := range names {
		counts[name]++
	}
	for _, groups := range headers {
		joined := slices.Clone(names)
		group := ""
		for i, name := range names {
			// A merged cell has its text in its first column only.
			if groups[i] != "" {
				group = groups[i]
			}
			if name != "" && counts[name] > 1 && group != "" {
				joined[i] = group + "_" + name
			}
		}
		if distinct(joined) == filled(names) && !isUnits(groups) {
			return joined
		}
	}
	return slices.Clone(names)
}
