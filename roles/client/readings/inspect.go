package readings

import (
	"context"
	"database/sql/driver"
	"errors"

	"privapprox/protocol/mechanism"
	"privapprox/protocol/query"
)

// An Inspection shows a device's owner what a query does with the device's
// rows. All of it is private. A value is nil, an int64, a float64, a string or a []byte.
type Inspection struct {
	// Tables holds what the SQL could read.
	Tables []InspectedTable
	// Values is the first column of the rows that count, up to any error.
	Values []driver.Value
	Truth  mechanism.Truth
	// Number is what Truth was rounded from, under a query with a range.
	Number *Number
	// Err is why the SQL failed for this device, or what a summed query read as
	// empty or NULL because the source lacks it. It can quote a reading.
	Err error
}

// An InspectedTable is the part of a table that was copied into the sandbox.
type InspectedTable struct {
	Name    string
	Columns []string
	Rows    [][]driver.Value
}

// Inspect is Evaluate for one device, with its working shown. The error is what Outcome.Err would be.
func (s Source) Inspect(ctx context.Context, q *query.Query, epoch query.Epoch, scope Scope, device string) (Inspection, error) {
	var (
		inspection Inspection
		err        error
	)
	if !detach(ctx, func() { inspection, err = s.inspect(ctx, q, epoch, scope, device) }) || ctx.Err() != nil {
		return Inspection{}, ctx.Err()
	}
	return inspection, err
}

func (s Source) inspect(ctx context.Context, q *query.Query, epoch query.Epoch, scope Scope, device string) (Inspection, error) {
	e, err := s.newEvaluator(ctx, q, epoch, scope)
	if err != nil {
		return Inspection{}, err
	}
	defer e.close()
	found, err := e.scanner.scan(ctx, []string{device}, e.allowance)
	if err != nil {
		return Inspection{}, err
	}
	defer found.close()
	d, err := found.nextDevice()
	if err != nil {
		return Inspection{}, err
	}
	var in Inspection
	for i, table := range e.scanner.tables {
		shown := InspectedTable{Name: table.Name, Columns: columnNames(table)}
		if d.excess == nil {
			values := d.tables[i].Values()
			width := len(table.Columns)
			for row := range d.tables[i].Count {
				shown.Rows = append(shown.Rows, values[row*width:][:width:width])
			}
		}
		in.Tables = append(in.Tables, shown)
	}
	var r result
	r, in.Err = e.answer(ctx, d, func(value driver.Value) { in.Values = append(in.Values, value) })
	in.Truth, in.Number = e.binner.bins(r, device)
	if lacks := e.scanner.db.lacks; lacks != nil {
		in.Err = errors.Join(lacks, in.Err)
	}
	return in, nil
}
