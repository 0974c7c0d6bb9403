package sqlitefile

import (
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

var (
	first  = Format{1, []string{`CREATE TABLE t (a); INSERT INTO t VALUES (7)`}}
	second = Format{1, []string{first.Migrations[0], `ALTER TABLE t ADD b DEFAULT 1`}}
)

func number(t *testing.T, open func(string) (*sql.DB, error), path, statement string) (n int) {
	t.Helper()
	db, err := open(path)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(db.QueryRow(statement).Scan(&n), db.Close()); err != nil {
		t.Fatal(err)
	}
	return n
}

func TestAFileIsUpgradedAndNeverDowngraded(t *testing.T) {
	path := filepath.Join(t.TempDir(), "odd ?#%20 name.db")
	if n := number(t, first.Create, path, `SELECT * FROM pragma_synchronous`); n != 2 {
		t.Errorf("synchronous is %d, not FULL", n)
	}
	if info, err := os.Stat(path); err != nil || info.Size() == 0 || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}
	broken := Format{1, []string{first.Migrations[0], `DELETE FROM t; nonsense`}}
	if _, err := broken.Open(path); err == nil {
		t.Error("a failed upgrade opened")
	}
	if n := number(t, second.Open, path, `SELECT sum(a + b) FROM t`); n != 8 {
		t.Errorf("after the upgrade: %d, want 8", n)
	}
	if _, err := first.Open(path); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a newer file: %v", err)
	}
	if _, err := (Format{2, second.Migrations}).Create(path); err == nil || !strings.Contains(err.Error(), "another kind") {
		t.Errorf("a file of another kind: %v", err)
	}
}

func TestTransactRollsBack(t *testing.T) {
	db, err := first.Create(filepath.Join(t.TempDir(), "t.db"))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	cause, rows := errors.New("cause"), 0
	err = Transact(db, func(tx *sql.Tx) error {
		_, err := tx.Exec(`INSERT INTO t VALUES (8)`)
		return errors.Join(err, cause)
	})
	if !errors.Is(err, cause) || Each(db, func(*sql.Rows) error { rows++; return nil }, `SELECT a FROM t`) != nil || rows != 1 {
		t.Errorf("%d rows after %v", rows, err)
	}
}

// An aggregator's first start and an invite can both make the register.
func TestSeveralCanCreateOneFileAtOnce(t *testing.T) {
	for range 50 {
		path := filepath.Join(t.TempDir(), "new.db")
		var creating sync.WaitGroup
		for range 3 {
			creating.Go(func() {
				db, err := first.Create(path)
				if err == nil {
					err = db.Close()
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		creating.Wait()
		if rows := number(t, first.Open, path, `SELECT count(*) FROM t`); rows != 1 {
			t.Fatalf("the file was set up %d times", rows)
		}
	}
}
