package readings

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"
)

// Latest returns the time of a device's newest row in any of tables, or zero if it has none.
func (s Source) Latest(ctx context.Context, tables []string, device string) (latest time.Time, err error) {
	db, err := s.open(ctx)
	if err != nil {
		return latest, err
	}
	defer db.close()
	for _, table := range db.tables {
		if s.whyHidden(table, Scope{Tables: tables}) != "" {
			continue
		}
		sql := "SELECT max(time) FROM " + db.from(table.Name, time.Time{}, time.Time{}) + " WHERE time GLOB '????-??-??T*Z'"
		var args []driver.Value
		if hasColumn(table, deviceColumn) {
			sql, args = sql+" AND "+deviceAsText+" = ?", []driver.Value{device}
		}
		err := db.each(ctx, sql, args, func(row []driver.Value) error {
			if t, err := time.Parse(time.RFC3339, asText(row[0])); err == nil && t.After(latest) {
				latest = t
			}
			return nil
		})
		if err != nil {
			return latest, fmt.Errorf("find the newest row in %s: %w", s.Path, err)
		}
	}
	return latest, nil
}
