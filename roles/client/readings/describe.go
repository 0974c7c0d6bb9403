package readings

import (
	"context"
	"database/sql/driver"
	"fmt"
	"math"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/schema"
	"privapprox/roles/client/internal/sandbox"
)

// commonLabel is the fewest devices that must share a label's value for Describe to list it.
const commonLabel = 10

// Describe drafts a schema from a sample. Besides names and types it holds only
// rounded ranges, and the label values that 10 devices share. That is coarse, but
// it is not differentially private: the owner should read it before publishing it.
func (s Source) Describe(ctx context.Context) (*schema.Schema, error) {
	db, err := s.open(ctx)
	if err != nil {
		return nil, protocol.Invalidf("%w", err)
	}
	defer db.close()
	described := new(schema.Schema)
	for _, table := range s.visible(db, Scope{Tables: []string{"*"}}) {
		columns, err := db.describeColumns(ctx, table)
		if err != nil {
			return nil, fmt.Errorf("read table %q of %s: %w", table.Name, s.Path, err)
		}
		described.Tables = append(described.Tables, schema.Table{Name: table.Name, Columns: columns})
	}
	if len(described.Tables) == 0 {
		return nil, protocol.Invalidf("%s has no table with a column called time; import some readings, or write a schema file", s.Path)
	}
	if described.Labels, err = db.describeLabels(ctx); err != nil {
		return nil, fmt.Errorf("read the labels in %s: %w", s.Path, err)
	}
	if err := described.Check(); err != nil {
		return nil, fmt.Errorf("%s: %w", s.Path, err)
	}
	return described, nil
}

func (db *database) describeColumns(ctx context.Context, table sandbox.Table) ([]schema.Column, error) {
	names := slices.DeleteFunc(columnNames(table), func(name string) bool { return sandbox.Fold(name) == timeColumn })
	if len(names) == 0 {
		return nil, nil
	}
	terms := make([]string, len(names))
	for i, name := range names {
		terms[i] = "+" + sandbox.Quote(name) // an expression, which the driver does not convert by its declared type
	}
	surveys := make([]survey, len(names))
	sql := "SELECT " + strings.Join(terms, ", ") + " FROM " + sandbox.Quote(table.Name)
	err := db.each(ctx, sql, nil, func(row []driver.Value) error {
		for i, value := range row {
			surveys[i].add(value)
		}
		return nil
	})
	columns := make([]schema.Column, len(names))
	for i, name := range names {
		columns[i] = surveys[i].column(name)
	}
	return columns, err
}

// rungs are the only numbers that a drafted range can hold, with 0 and their negatives: 1, 2 and 5 times a power of ten.
var rungs = func() (all [60]float64) {
	for i := range all {
		if power := i/3 - 5; power < 0 {
			all[i] = [3]float64{1, 2, 5}[i%3] / math.Pow10(-power)
		} else {
			all[i] = [3]float64{1, 2, 5}[i%3] * math.Pow10(power)
		}
	}
	return all
}()

// A ladder counts magnitudes by the first rung that is above them. The last count is of those past every rung.
type ladder [len(rungs) + 1]int64

// reach returns the lowest rung that at most spare magnitudes are at or above: 0 if there are no more than that in all.
func (l *ladder) reach(spare int64) float64 {
	for i, count := range slices.Backward(l[:]) {
		if spare -= count; spare < 0 {
			return rungs[min(i, len(rungs)-1)]
		}
	}
	return 0
}

// A survey keeps of one column's values only counts, so no reading can reach the schema as it is.
type survey struct {
	numbers, texts     int64
	negative, positive ladder
}

func (s *survey) add(value driver.Value) {
	switch value := value.(type) {
	case string:
		s.texts++
	case int64:
		s.addNumber(float64(value))
	case float64:
		s.addNumber(value)
	}
}

func (s *survey) addNumber(number float64) {
	s.numbers++
	rung, equal := slices.BinarySearch(rungs[:], math.Abs(number))
	if equal {
		rung++
	}
	if number < 0 {
		s.negative[rung]++
	} else if number > 0 {
		s.positive[rung]++
	}
}

// column gives numbers a range that holds 0, and all but the outer 1% on each side.
func (s *survey) column(name string) schema.Column {
	column := schema.Column{Name: name}
	switch {
	case s.texts > s.numbers:
		column.Type = schema.Text
	case s.numbers > 0:
		column.Type = schema.Number
		low := 0 - s.negative.reach(s.numbers/100)
		if high := s.positive.reach(s.numbers / 100); low < high {
			column.Range = []float64{low, high}
		}
	}
	return column
}

func (db *database) describeLabels(ctx context.Context) (labels []schema.Label, err error) {
	table := db.table(labelsTable)
	if !hasColumn(table, deviceColumn) {
		return nil, nil
	}
	for _, name := range columnNames(table) {
		if lists([]string{deviceColumn, timeColumn}, name) {
			continue
		}
		label := schema.Label{Name: name}
		sql := fmt.Sprintf("SELECT CAST(%s AS TEXT) FROM labels GROUP BY 1 HAVING count(DISTINCT device) >= %d "+
			"ORDER BY count(DISTINCT device) DESC, 1 LIMIT %d", sandbox.Quote(name), commonLabel, schema.MaxValues)
		err := db.each(ctx, sql, nil, func(row []driver.Value) error {
			if value := asText(row[0]); schema.ValidName(value) {
				label.Values = append(label.Values, value)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		slices.Sort(label.Values) // their order would tell which is the most common
		labels = append(labels, label)
	}
	return labels, nil
}
