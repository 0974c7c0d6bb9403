package readings

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/tomlfile"
	"privapprox/roles/client/internal/sandbox"
)

// A Mapping presents part of another program's database as a table of
// readings. It is the owner's, and trusted: an analyst's SQL sees only its result.
type Mapping struct {
	// Name is what queries call the table. The default is "readings".
	Name string `toml:"name"`
	// From is a table or a view. Select is a statement, in its place.
	From   string `toml:"from"`
	Select string `toml:"select"`
	// Time is the column that becomes time. The default is "time".
	Time string `toml:"time"`
	// TimeFormat is iso (the default), unix, unix_ms, unix_us, unix_ns, julian,
	// or a pattern such as "%d.%m.%Y %H:%M".
	TimeFormat string `toml:"time_format"`
	// Timezone is that of times written without one. The default is UTC.
	Timezone string `toml:"timezone"`
	// Device is the column that names each row's device. Queries never see it.
	Device string `toml:"device"`
	// Numbers lists columns of text to read as numbers. Other text becomes NULL.
	Numbers []string `toml:"numbers"`
}

func (m Mapping) name() string { return cmp.Or(m.Name, "readings") }

// CheckMappings reports the first mistake in a list of mappings, as a
// *tomlfile.Error whose key is like "[0].time_format".
func CheckMappings(mappings []Mapping) error {
	for i, m := range mappings {
		var key, message string
		_, badZone := time.LoadLocation(m.Timezone)
		_, badFormat := newTimeFormat(m.TimeFormat, time.UTC)
		switch {
		case (m.From == "") == (m.Select == ""):
			key, message = ".from", `give either from, a table's name, or select, a statement`
		case slices.ContainsFunc(mappings[:i], func(other Mapping) bool { return sandbox.Fold(other.name()) == sandbox.Fold(m.name()) }):
			key, message = ".name", fmt.Sprintf("two tables are named %q; give each its own name", m.name())
		case badZone != nil:
			key, message = ".timezone", fmt.Sprintf(`there is no time zone %q; use a name such as "Europe/Zurich"`, m.Timezone)
		case badFormat != nil:
			key, message = ".time_format", badFormat.Error()
		default:
			continue
		}
		return &tomlfile.Error{Key: fmt.Sprintf("[%d]%s", i, key), Message: message}
	}
	return nil
}

// A mapped is a Mapping that has been matched against the database.
type mapped struct {
	format    *timeFormat
	rawTime   string // the quoted column
	rawDevice string // likewise
	// statement selects time, perhaps device, and the other columns. It ends where a WHERE may follow.
	statement string
}

// applyMappings makes the mapped tables the only ones, beside labels.
func (db *database) applyMappings(ctx context.Context, mappings []Mapping) error {
	if err := CheckMappings(mappings); err != nil {
		return err
	}
	db.tables = slices.DeleteFunc(db.tables, func(t sandbox.Table) bool {
		return sandbox.Fold(t.Name) != labelsTable || hasColumn(t, timeColumn)
	})
	// A mapping's own sorting must not put readings in a temporary file.
	if _, err := db.conn.Exec("PRAGMA temp_store = MEMORY", nil); err != nil {
		return err
	}
	db.mapped = make(map[string]mapped)
	for i, m := range mappings {
		table, err := db.applyMapping(ctx, m, fmt.Sprint("reading_time_", i))
		switch {
		case err == nil:
			db.tables = append(db.tables, table)
		case db.partial && strings.HasPrefix(err.Error(), "no such table"):
			db.lacks = protocol.Invalidf("table %q reads as empty, since its description in config.toml gives: %w", m.name(), err)
		default:
			return protocol.Invalidf("cannot read table %q as config.toml describes it: %w", m.name(), err)
		}
	}
	return nil
}

func (db *database) applyMapping(ctx context.Context, m Mapping, timeFunction string) (table sandbox.Table, err error) {
	source := sandbox.Quote(m.From)
	if m.Select != "" {
		source = "(" + strings.TrimRight(m.Select, "; \t\r\n") + "\n)"
	}
	rows, err := db.conn.QueryContext(ctx, "SELECT * FROM "+source+" LIMIT 0", nil)
	if err != nil {
		return table, err
	}
	columns := slices.Clone(rows.Columns())
	if err := rows.Close(); err != nil {
		return table, err
	}
	timeName := cmp.Or(m.Time, timeColumn)
	deviceName := m.Device
	if deviceName == "" && lists(columns, deviceColumn) {
		deviceName = deviceColumn
	}
	needed := []string{timeName, deviceName}
	if !db.partial {
		needed = append(needed, m.Numbers...)
	}
	for _, name := range needed {
		if name != "" && !lists(columns, name) {
			return table, fmt.Errorf("there is no column %q%s", name, sandbox.Suggest(name, "columns", columns))
		}
	}
	zone, badZone := time.LoadLocation(m.Timezone)
	format, badFormat := newTimeFormat(m.TimeFormat, zone)
	if err := errors.Join(badZone, badFormat); err != nil {
		return table, err
	}
	if err := db.conn.RegisterFunc(timeFunction, format.normalize, true); err != nil {
		return table, err
	}

	table.Name = m.name()
	var selected []string
	add := func(name, expression string) {
		table.Columns = append(table.Columns, sandbox.Column{Name: name})
		selected = append(selected, expression+" AS "+sandbox.Quote(name))
	}
	add(timeColumn, fmt.Sprintf("nullif(%s(CAST(%s AS TEXT)), '')", timeFunction, sandbox.Quote(timeName)))
	if deviceName != "" {
		add(deviceColumn, sandbox.Quote(deviceName))
	}
	for _, name := range columns {
		switch {
		case lists([]string{timeName, deviceName, timeColumn, deviceColumn}, name):
		case lists(m.Numbers, name):
			// The comparison turns text into a number only if all of it is one.
			add(name, fmt.Sprintf("CASE WHEN CAST(%[1]s AS NUMERIC) = %[1]s THEN CAST(%[1]s AS NUMERIC) END", sandbox.Quote(name)))
		default:
			add(name, sandbox.Quote(name))
		}
	}
	db.mapped[table.Name] = mapped{format, "source." + sandbox.Quote(timeName), "source." + sandbox.Quote(deviceName),
		"SELECT " + strings.Join(selected, ", ") + " FROM " + source + " AS source"}
	return table, nil
}

// from returns what to select a table's rows from. The caller still filters by
// time: the bounds, which may be zero, only let a mapped table use its own index.
func (db *database) from(table string, since, until time.Time) string {
	return db.fromWhere(table, since, until, "true")
}

// fromWhere is from with one more condition, on the source of a mapped table.
func (db *database) fromWhere(table string, since, until time.Time, condition string) string {
	m, ok := db.mapped[table]
	if !ok {
		return sandbox.Quote(table)
	}
	// The LIMIT keeps SQLite from converting a row's time once for each use.
	return "(" + m.statement + " WHERE (" + m.format.roughly(m.rawTime, since, until) + ") AND " + condition + " LIMIT -1)"
}

// checkTimes finds a time format that does not fit, which would hide every row.
func (db *database) checkTimes(ctx context.Context) error {
	for name, m := range db.mapped {
		const implausible = "1990" // a smaller unit read as a larger lands in 1970
		var wrong bool
		err := db.each(ctx, "SELECT count(*) > 0 AND coalesce(max(time), '') < '"+implausible+"' FROM ("+m.statement+" LIMIT 100)", nil,
			func(row []driver.Value) error { wrong = row[0] == int64(1); return nil })
		if err != nil {
			return fmt.Errorf("read table %q: %w", name, err)
		}
		if wrong {
			return protocol.Invalidf("the times of table %q do not read as %s, so none of its rows is seen; "+
				"set its time_format in config.toml", name, m.format.name)
		}
	}
	return nil
}
