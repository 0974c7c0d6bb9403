// Package schema holds the owner's statement of what a fleet's devices store:
// its file, its checks and its signed form. A schema guides analysts. No device
// is asked for it, sees it or is bound by it. Programs outside may use this package.
package schema

import (
	"cmp"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"privapprox/protocol/tomlfile"
)

// Schema lists what a query can name. Its JSON form has the keys of the schema file.
type Schema struct {
	Tables []Table `json:"tables" toml:"tables"`
	Labels []Label `json:"labels,omitempty" toml:"labels,omitempty"`
}

// Table is a table of readings. It has the column time, listed or not.
type Table struct {
	Name    string   `json:"name" toml:"name"`
	About   string   `json:"about,omitempty" toml:"about,omitempty"`
	Columns []Column `json:"columns,omitempty" toml:"columns,omitempty,inline,multiline"`
}

// Column is a column that the SQL can read.
type Column struct {
	Name string `json:"name" toml:"name,shorthand"`
	// Type is Number, Text or empty.
	Type string `json:"type,omitempty" toml:"type,omitempty"`
	Unit string `json:"unit,omitempty" toml:"unit,omitempty"`
	// Range has the lowest and highest typical value of one reading.
	Range []float64 `json:"range,omitempty" toml:"range,omitempty"`
	About string    `json:"about,omitempty" toml:"about,omitempty"`
}

// Label is a fact about a device, for groups and strata. Devices may have values that are not listed.
type Label struct {
	Name   string   `json:"name" toml:"name,shorthand"`
	Values []string `json:"values,omitempty" toml:"values,omitempty"`
	About  string   `json:"about,omitempty" toml:"about,omitempty"`
}

// The types of a column.
const (
	Number = "number"
	Text   = "text"
)

// MaxValues is the most values that a label lists.
const MaxValues = 100

const (
	maxTables     = 100
	maxColumns    = 1000 // of all tables together
	maxLabels     = 100
	maxNameRunes  = 100
	maxUnitRunes  = 20
	maxAboutRunes = 200
	maxMagnitude  = 1e15
)

func mistake(key, format string, args ...any) error {
	return &tomlfile.Error{Key: key, Message: fmt.Sprintf(format, args...)}
}

// Check returns the schema's first mistake, which matches protocol.ErrInvalid.
func (s *Schema) Check() error {
	switch {
	case len(s.Tables) == 0:
		return mistake("tables", `the schema has no table; add [[tables]] with name = "readings" and columns = ["kwh"]`)
	case len(s.Tables) > maxTables:
		return mistake("tables", "the schema has %d tables, over the limit of %d; leave some out", len(s.Tables), maxTables)
	case len(s.Labels) > maxLabels:
		return mistake("labels", "the schema has %d labels, over the limit of %d; leave some out", len(s.Labels), maxLabels)
	}
	tables := names{}
	columns := 0
	for i, table := range s.Tables {
		key := fmt.Sprintf("tables[%d]", i)
		if columns += len(table.Columns); columns > maxColumns {
			return mistake(key, "the schema has more than %d columns; leave some out", maxColumns)
		}
		if err := cmp.Or(tables.add(key, "table", table.Name), table.check(key)); err != nil {
			return err
		}
	}
	labels := names{}
	for i, label := range s.Labels {
		key := fmt.Sprintf("labels[%d]", i)
		if err := cmp.Or(labels.add(key, "label", label.Name), label.check(key)); err != nil {
			return err
		}
	}
	return nil
}

func (t Table) check(key string) error {
	columns := names{}
	for i, column := range t.Columns {
		at := fmt.Sprintf("%s.columns[%d]", key, i)
		if err := cmp.Or(columns.add(at, "column", column.Name), column.check(at)); err != nil {
			return err
		}
	}
	return checkText(key+".about", t.About, maxAboutRunes)
}

func (c Column) check(key string) error {
	switch r := c.Range; {
	case c.Type != "" && c.Type != Number && c.Type != Text:
		return mistake(key+".type", "column %q has type %.40q; use %q or %q", c.Name, c.Type, Number, Text)
	case r != nil && c.Type == Text:
		return mistake(key+".range", "column %q is text, so it has no range; remove the range or the type", c.Name)
	case r != nil && (len(r) != 2 || !(r[0] < r[1]) || max(-r[0], r[1]) > maxMagnitude):
		return mistake(key+".range", "the range of column %q must be two numbers within ±%g, the lower first, as in [0, 8]",
			c.Name, maxMagnitude)
	}
	return cmp.Or(checkText(key+".unit", c.Unit, maxUnitRunes), checkText(key+".about", c.About, maxAboutRunes))
}

func (l Label) check(key string) error {
	if len(l.Values) > MaxValues {
		return mistake(key+".values", "label %q lists %d values, over the limit of %d; leave out the rare ones",
			l.Name, len(l.Values), MaxValues)
	}
	for i, value := range l.Values {
		if !ValidName(value) {
			return mistake(fmt.Sprintf("%s.values[%d]", key, i),
				"value %d of label %q must be one line of 1 to %d characters, with no space at either end", i+1, l.Name, maxNameRunes)
		}
	}
	return checkText(key+".about", l.About, maxAboutRunes)
}

// names holds those seen so far, with ASCII letters in lower case, as SQLite compares them.
type names map[string]bool

func (n names) add(key, kind, name string) error {
	folded := strings.Map(func(r rune) rune {
		if r > unicode.MaxASCII {
			return r
		}
		return unicode.ToLower(r)
	}, name)
	key += ".name"
	switch {
	case name == "":
		return mistake(key, `a %s has no name; add name = "..."`, kind)
	case !ValidName(name):
		return mistake(key, "the %s name %.60q must be one line of up to %d characters, with no space at either end",
			kind, name, maxNameRunes)
	case folded == "device" && kind != "table":
		return mistake(key, "no query can read the device's ID; remove the %s %q", kind, name)
	case n[folded]:
		return mistake(key, "the %s %q is listed twice; remove one", kind, name)
	}
	n[folded] = true
	return nil
}

// ValidName reports whether a schema can hold a name, or a label's value.
func ValidName(name string) bool {
	return name != "" && name == strings.TrimSpace(name) && plain(name, maxNameRunes)
}

func checkText(key, text string, limit int) error {
	if !plain(text, limit) {
		return mistake(key, "%s must be one line of plain text, of up to %d characters", key, limit)
	}
	return nil
}

func plain(text string, limit int) bool {
	// Persian words and some emoji need the zero-width joiners.
	hidden := func(r rune) bool { return !unicode.IsGraphic(r) && !unicode.Is(unicode.Join_Control, r) }
	return utf8.ValidString(text) && utf8.RuneCountInString(text) <= limit && !strings.ContainsFunc(text, hidden)
}
