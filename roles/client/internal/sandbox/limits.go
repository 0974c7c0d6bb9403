package sandbox

import (
	"time"

	"github.com/mattn/go-sqlite3"
)

// MaxRowBytes bounds one row, and any text or blob that the SQL builds.
const MaxRowBytes = 64 << 10

const (
	maxMemory       = 32 << 20 // bytes, to prepare the SQL, and again to run it for one device
	maxSQLBytes     = 8 << 10
	prepareTime     = time.Second // of processor time
	maxPatternBytes = 1024        // of a REGEXP pattern
	maxPatternSteps = 2000        // instructions of its compiled form
)

var sqliteLimits = map[int]int{
	sqlite3.SQLITE_LIMIT_LENGTH:              MaxRowBytes,
	sqlite3.SQLITE_LIMIT_EXPR_DEPTH:          200,
	sqlite3.SQLITE_LIMIT_COMPOUND_SELECT:     100,
	sqlite3.SQLITE_LIMIT_VDBE_OP:             50_000,
	sqlite3.SQLITE_LIMIT_FUNCTION_ARG:        100,
	sqlite3.SQLITE_LIMIT_LIKE_PATTERN_LENGTH: 256,
	sqlite3.SQLITE_LIMIT_ATTACHED:            0,
	sqlite3.SQLITE_LIMIT_TRIGGER_DEPTH:       0,
	// The guard sees one thread only.
	sqlite3.SQLITE_LIMIT_WORKER_THREADS: 0,
}
