package table

import (
	"database/sql/driver"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 1, 12, 12, 0, 0, 0, time.UTC)

func must[T any](t *testing.T) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func open(t *testing.T, path string) *DB {
	t.Helper()
	db := must[*DB](t)(Open(t.Context(), path))
	t.Cleanup(func() { db.Close() })
	return db
}

func load(t *testing.T, db *DB, table, column string, values ...driver.Value) Result {
	t.Helper()
	w := must[*Writer](t)(db.Begin(table, Shape{Time: true}))
	must[int](t)(w.Column(column))
	for _, value := range values {
		if err := w.Add(noon, "", []driver.Value{value}); err != nil {
			t.Fatal(err)
		}
	}
	return must[Result](t)(w.Commit(true))
}

func TestRepeatsAreDroppedAsAMultiset(t *testing.T) {
	const table, column = "a\"; DROP TABLE x; --`", "rowid"
	db := open(t, filepath.Join(t.TempDir(), "r.db"))
	for i, c := range []struct {
		values []driver.Value
		want   Result
	}{
		{[]driver.Value{1.5, 1.5, nil, "x"}, Result{4, 0}},
		{[]driver.Value{1.5, 1.5, nil, "x"}, Result{0, 4}},
		{[]driver.Value{1.5, 1.5, 1.5, "y"}, Result{2, 2}},
	} {
		if got := load(t, db, table, column, c.values...); got != c.want {
			t.Errorf("load %d: got %+v, want %+v", i, got, c.want)
		}
	}
}

func TestColumnsGrowAcrossBatches(t *testing.T) {
	const rows = 20_001
	db := open(t, filepath.Join(t.TempDir(), "r.db"))
	w := must[*Writer](t)(db.Begin("readings", Shape{Time: true, Device: true}))
	var values []driver.Value
	for i := range rows {
		if i%10_000 == 0 {
			must[int](t)(w.Column(fmt.Sprint("c", i/10_000)))
			values = append(values, int64(1))
		}
		if err := w.Add(noon.Add(time.Duration(i)*time.Second), "007", values); err != nil {
			t.Fatal(err)
		}
	}
	must[Result](t)(w.Commit(false))
	var got string
	err := db.each(`SELECT sum(c0), sum(c1), sum(c2), min(device), min(time) FROM readings`, 5, func(row []driver.Value) { got = fmt.Sprint(row) })
	if want := "[20001 10001 1 007 2026-01-12T12:00:00.000Z]"; err != nil || got != want {
		t.Errorf("got %s, %v, want %s", got, err, want)
	}
	if deleted := must[int64](t)(db.DeleteBefore("readings", noon.Add(time.Minute))); deleted != 60 {
		t.Errorf("deleted %d rows, want 60", deleted)
	}
}

func TestRollbackLeavesNoFile(t *testing.T) {
	dir := t.TempDir()
	db := must[*DB](t)(Open(t.Context(), filepath.Join(dir, "r.db")))
	w := must[*Writer](t)(db.Begin("readings", Shape{Time: true}))
	if err := w.Add(noon, "", nil); err != nil {
		t.Fatal(err)
	}
	w.Rollback()
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestOnlyOwnFilesOfAKnownVersionAreDeletedFrom(t *testing.T) {
	path := filepath.Join(t.TempDir(), "r.db")
	db := open(t, path)
	load(t, db, "readings", "x", 1.0)
	if err := db.exec(`PRAGMA user_version = 2`); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(t.Context(), path); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a newer file got %v", err)
	}
	if err := db.exec(`PRAGMA application_id = 0`); err != nil {
		t.Fatal(err)
	}
	if _, err := open(t, path).DeleteBefore("readings", noon.Add(time.Hour)); err == nil {
		t.Error("rows were deleted from another program's file")
	}
}
