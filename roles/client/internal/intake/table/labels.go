package table

import (
	"database/sql/driver"
	"fmt"
	"strings"

	"privapprox/roles/client/internal/sandbox"
)

// Labels is the name of the table that has a row for each device, and a column for each label.
const Labels = "labels"

func (w *Writer) holdsLabels() bool {
	return sandbox.Fold(w.table) == Labels && w.shape == Shape{Device: true}
}

// replaceLabels leaves each device its last row, which inherits the labels that the new
// rows have no column for. It returns how many devices had the same labels already.
func (w *Writer) replaceLabels() (same int64, err error) {
	var given, inherited []string
	for _, name := range w.names {
		given = append(given, sandbox.Quote(name))
	}
	for name := range w.stored {
		if _, isGiven := w.index[name]; !isGiven && name != "device" {
			inherited = append(inherited, fmt.Sprintf("%s = old.%[1]s", sandbox.Quote(name)))
		}
	}
	last := fmt.Sprintf(`%s IN (SELECT max(%[1]s) FROM labels WHERE %[1]s <= ?1 GROUP BY device)`, w.rowid())
	err = w.db.each(fmt.Sprintf(`SELECT count(*) FROM (
		SELECT %[1]s FROM labels WHERE %[2]s > ?1 INTERSECT SELECT %[1]s FROM labels WHERE %[3]s)`,
		strings.Join(given, ", "), w.rowid(), last), 1, func(row []driver.Value) { same, _ = row[0].(int64) }, w.older)
	if err == nil && len(inherited) > 0 {
		_, err = w.db.change(fmt.Sprintf(`WITH old AS MATERIALIZED (SELECT * FROM labels WHERE %s)
			UPDATE labels SET %s FROM old WHERE labels.%s > ?1 AND labels.device = old.device`,
			last, strings.Join(inherited, ", "), w.rowid()), w.older)
	}
	if err != nil {
		return 0, err
	}
	return same, w.db.exec(fmt.Sprintf(`DELETE FROM labels WHERE %s NOT IN (SELECT max(%[1]s) FROM labels GROUP BY device)`, w.rowid()))
}
