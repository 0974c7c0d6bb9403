package table

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strings"

	"privapprox/roles/client/internal/sandbox"
)

const (
	// One statement inserts many rows, since each call into SQLite costs more than a row.
	valuesPerStatement = 512
	statementsPerBatch = 16
	// batchBytes ends a batch of long texts early, which bounds the memory in flight.
	batchBytes = 4 << 20
)

// inserter fills one batch of rows while a goroutine inserts the one before.
// It has the connection to itself until finish.
type inserter struct {
	db            *DB
	prefix, tuple string
	width, stride int // values in a row, and in a full statement

	filling, spare []driver.NamedValue
	row            []driver.Value
	bytes          int
	inFlight       chan error // nil if no batch is being inserted
}

func newInserter(db *DB, table string, columns []string) *inserter {
	quoted := make([]string, len(columns))
	for i, column := range columns {
		quoted[i] = sandbox.Quote(column)
	}
	width := len(columns)
	return &inserter{
		db: db, width: width, stride: max(valuesPerStatement/width, 1) * width, row: make([]driver.Value, width),
		prefix: `INSERT INTO ` + sandbox.Quote(table) + ` (` + strings.Join(quoted, ", ") + `) VALUES `,
		tuple:  `(?` + strings.Repeat(`,?`, width-1) + `)`,
	}
}

// next returns the row to fill before calling added.
func (in *inserter) next() []driver.Value { return in.row }

func (in *inserter) added() error {
	for _, value := range in.row {
		in.filling = append(in.filling, driver.NamedValue{Ordinal: len(in.filling)%in.stride + 1, Value: value})
		if text, ok := value.(string); ok {
			in.bytes += len(text)
		}
	}
	if len(in.filling) < statementsPerBatch*in.stride && in.bytes < batchBytes {
		return nil
	}
	if err := in.wait(); err != nil {
		return err
	}
	batch := in.filling
	done := make(chan error, 1)
	in.filling, in.spare, in.bytes, in.inFlight = in.spare[:0], batch, 0, done
	go func() { done <- in.insert(batch) }()
	return nil
}

func (in *inserter) wait() (err error) {
	if in.inFlight != nil {
		err = <-in.inFlight
		in.inFlight = nil
	}
	return err
}

// finish inserts the rest, and gives the connection back.
func (in *inserter) finish() error {
	if err := in.wait(); err != nil {
		return err
	}
	return in.insert(in.filling)
}

func (in *inserter) insert(values []driver.NamedValue) error {
	whole := len(values) - len(values)%in.stride
	err := in.db.ctx.Err()
	if err == nil {
		err = in.repeat(values[:whole], in.stride)
	}
	if err == nil {
		err = in.repeat(values[whole:], len(values)-whole)
	}
	if err != nil {
		return fmt.Errorf("cannot write to %s: %w", in.db.path, err)
	}
	return nil
}

// repeat runs a statement of stride values until the values are used up.
func (in *inserter) repeat(values []driver.NamedValue, stride int) error {
	if len(values) == 0 {
		return nil
	}
	statement, err := in.db.conn.Prepare(in.prefix + in.tuple + strings.Repeat(","+in.tuple, stride/in.width-1))
	if err != nil {
		return err
	}
	defer statement.Close()
	for ; len(values) > 0 && err == nil; values = values[stride:] {
		// A context that can end would cost a goroutine for each statement.
		_, err = statement.(driver.StmtExecContext).ExecContext(context.Background(), values[:stride])
	}
	return err
}
