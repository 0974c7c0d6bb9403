package sandbox

// #include "rows.h"
// #include "sqlite.h"
import "C"

import (
	"bytes"
	"context"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"unsafe"

	"github.com/mattn/go-sqlite3"
)

// Rows are one device's rows of one table.
type Rows struct {
	Count int
	// Packed holds the rows one after another, each in the order of the table's
	// columns. It comes from Fetch. A value is SQLite's code for its type in one
	// byte and then, in the machine's byte order:
	//
	//	integer, float   8 bytes
	//	text, blob       4 bytes of length, and that many
	//	NULL             nothing
	Packed []byte
}

// once runs a statement that has no parameters.
var once = Rows{Count: 1}

// Steps is what the rows take from a counted allowance.
func (r Rows) Steps() int64 { return int64(r.Count)*rowSteps + int64(len(r.Packed)/rowBytesPerStep) }

// Values unpacks the rows.
func (r Rows) Values() []driver.Value {
	var values []driver.Value
	for rest := r.Packed; len(rest) > 0; {
		kind := rest[0]
		var content []byte
		content, rest = cut(rest)
		switch kind {
		case C.SQLITE_INTEGER:
			values = append(values, int64(binary.NativeEndian.Uint64(content)))
		case C.SQLITE_FLOAT:
			values = append(values, math.Float64frombits(binary.NativeEndian.Uint64(content)))
		case C.SQLITE_TEXT:
			values = append(values, string(content))
		case C.SQLITE_BLOB:
			values = append(values, bytes.Clone(content))
		default:
			values = append(values, nil)
		}
	}
	return values
}

// WithoutKey returns a packed row less its first value.
func WithoutKey(row []byte) []byte {
	if len(row) == 0 {
		return row
	}
	_, rest := cut(row)
	return rest
}

// Sorted takes rows of a text key and then width values. It returns them in the
// order of their keys, which it drops. Equal keys keep their order.
func (r Rows) Sorted(width int) Rows {
	type keyed struct{ key, values []byte }
	rows := make([]keyed, r.Count)
	rest := r.Packed
	for i := range rows {
		key, values := cut(rest)
		rest = values
		for range width {
			_, rest = cut(rest)
		}
		rows[i] = keyed{key, values[:len(values)-len(rest)]}
	}
	slices.SortStableFunc(rows, func(a, b keyed) int { return bytes.Compare(a.key, b.key) })
	sorted := Rows{Count: r.Count, Packed: make([]byte, 0, len(r.Packed))}
	for _, row := range rows {
		sorted.Packed = append(sorted.Packed, row.values...)
	}
	return sorted
}

// cut returns the content of the first packed value, and the values after it.
func cut(packed []byte) (content, rest []byte) {
	switch packed[0] {
	case C.SQLITE_NULL:
		return nil, packed[1:]
	case C.SQLITE_INTEGER, C.SQLITE_FLOAT:
		return packed[1:9], packed[9:]
	}
	end := 5 + binary.NativeEndian.Uint32(packed[1:])
	return packed[5:end], packed[end:]
}

// insert runs stmt for each row, and returns the length of the longest text or blob.
func (r Rows) insert(stmt *sqlite3.SQLiteStmt) (int, error) {
	var longest C.int
	if code := C.rows_insert(handle(stmt), (*C.uint8_t)(unsafe.SliceData(r.Packed)), C.int(r.Count), &longest); code != 0 {
		return 0, sqlite3.ErrNo(code)
	}
	return int(longest), nil
}

// ErrRow means that a fetched statement failed on a value, and not on the file.
var ErrRow = errors.New("an expression fails on a row")

// maxPackedRow leaves room for an owner, and for the framing of every column that SQLite allows.
const maxPackedRow = 2 * MaxRowBytes

// Fetch runs a statement of the client's own, whose first column is the text that
// names a row's owner. It calls visit with that and the other columns, packed, in
// memory that it reuses. A row that is far too long for a sandbox is not whole, and is empty.
func Fetch(ctx context.Context, stmt *sqlite3.SQLiteStmt, visit func(owner, row []byte, whole bool) error) error {
	statement := handle(stmt)
	db := C.sqlite3_db_handle(statement)
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		C.sqlite3_interrupt(db)
		close(interrupted)
	})
	defer func() {
		if !stop() {
			<-interrupted // before the caller closes the connection
		}
	}()
	buffer := make([]byte, maxPackedRow+32<<10)
	for ctx.Err() == nil {
		var used C.int
		code := C.rows_pack(statement, (*C.uint8_t)(&buffer[0]), C.int(len(buffer)), maxPackedRow, &used)
		if code == C.SQLITE_ERROR || code == C.SQLITE_TOOBIG {
			return fmt.Errorf("%w: %s", ErrRow, C.GoString(C.sqlite3_errmsg(db)))
		}
		if code != C.SQLITE_ROW && code != C.SQLITE_DONE {
			return errors.New(C.GoString(C.sqlite3_errmsg(db)))
		}
		for rest := buffer[:used]; len(rest) > 0; {
			length := int32(binary.NativeEndian.Uint32(rest))
			end := 4 + max(length, -length)
			owner, row := cut(rest[4:end])
			if rest[4] == C.SQLITE_TEXT {
				if err := visit(owner, row, length > 0); err != nil {
					return err
				}
			}
			rest = rest[end:]
		}
		if code == C.SQLITE_DONE {
			return nil
		}
	}
	return ctx.Err()
}

// handle and connHandle return SQLite's own objects, which the driver does not export.
func handle(stmt *sqlite3.SQLiteStmt) unsafe.Pointer {
	return reflect.ValueOf(stmt).Elem().FieldByIndex(stmtField.Index).UnsafePointer()
}

func connHandle(conn *sqlite3.SQLiteConn) unsafe.Pointer {
	return reflect.ValueOf(conn).Elem().FieldByName("db").UnsafePointer()
}

var stmtField, _ = reflect.TypeFor[sqlite3.SQLiteStmt]().FieldByName("s")
