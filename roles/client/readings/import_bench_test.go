package readings

import (
	"bufio"
	"database/sql/driver"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// BenchmarkImport compares an import with prepared inserts of the same
// synthetic rows, in one transaction, into a table with the same index.
func BenchmarkImport(b *testing.B) {
	const devices = 500
	var names [devices]driver.Value
	for i := range names {
		names[i] = fmt.Sprintf("meter-%03d", i)
	}
	for _, rows := range []int{100_000, 1_000_000} {
		each := func(visit func([]driver.Value)) {
			for row, i := make([]driver.Value, 3), 0; i < rows; i++ {
				if i%devices == 0 {
					row[0] = time.Unix(1.7e9+int64(i), 0).UTC().Format(TimeLayout)
				}
				row[1], row[2] = names[i%devices], float64(i%4999)/1000
				visit(row)
			}
		}
		b.Run(fmt.Sprint(rows), func(b *testing.B) {
			must := func(err error) {
				if err != nil {
					b.Fatal(err)
				}
			}
			file, err := os.Create(filepath.Join(b.TempDir(), "in.csv"))
			must(err)
			defer file.Close()
			out := bufio.NewWriter(file)
			fmt.Fprintln(out, "time,device,kwh")
			each(func(row []driver.Value) { fmt.Fprintf(out, "%s,%s,%v\n", row[0], row[1], row[2]) })
			must(out.Flush())
			var bare, full time.Duration
			var peak uint64
			for b.Loop() {
				start := time.Now()
				db, err := connect(b.Context(), filepath.Join(b.TempDir(), "bare.db"), "mode=rwc&_sync=FULL")
				must(err)
				_, err = db.conn.Exec(`BEGIN; CREATE TABLE readings (time TEXT NOT NULL, device TEXT NOT NULL, kwh)`, nil)
				must(err)
				insert, err := db.prepare(`INSERT INTO readings VALUES (?, ?, ?)`)
				must(err)
				each(func(row []driver.Value) { _, err := insert.Exec(row); must(err) })
				insert.Close()
				_, err = db.conn.Exec(`CREATE INDEX by_time ON readings (time); COMMIT`, nil)
				must(err)
				db.close()
				bare += time.Since(start)

				_, err = file.Seek(0, 0)
				must(err)
				start = time.Now()
				_, err = Import(b.Context(), file, filepath.Join(b.TempDir(), "full.db"), ImportOptions{Progress: func(ImportProgress) {
					var stats runtime.MemStats
					runtime.ReadMemStats(&stats)
					peak = max(peak, stats.HeapInuse)
				}})
				must(err)
				full += time.Since(start)
			}
			b.ReportMetric(full.Seconds()/float64(b.N), "import-s")
			b.ReportMetric(bare.Seconds()/full.Seconds(), "of-bare-speed")
			b.ReportMetric(float64(peak)/1e6, "heap-MB")
		})
	}
}
