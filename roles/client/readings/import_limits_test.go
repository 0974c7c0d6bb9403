package readings

import (
	"bytes"
	"compress/gzip"
	"path/filepath"
	"strings"
	"testing"
)

func TestImportRefusesLongNames(t *testing.T) {
	long := strings.Repeat("x", 2000)
	for input, want := range map[string]string{
		"time," + long + "\n2018-10-29,1\n":          "in:1: the name of column 2 is longer than 1024 bytes",
		`{"time": "2018-10-29", "` + long + `": 1}`:  "in:1: a field's name is longer than 1024 bytes",
		"m v=1 1540819800\nm " + long + "=1\n":       "in:2: a field's name is longer than 1024 bytes",
		"time,device,v\n2018-10-29," + long + ",1\n": "in:2: the device is longer than 1024 bytes",
	} {
		_, err := Import(t.Context(), strings.NewReader(input), filepath.Join(t.TempDir(), "r.db"), ImportOptions{Name: "in"})
		expectInvalid(t, input[:30], err, want)
	}
}

func TestImportBoundsWhatGzipExpandsTo(t *testing.T) {
	// 18 MiB in both cases, as gzip members of one row each.
	file := func(level int) *bytes.Reader {
		var header, row bytes.Buffer
		for into, text := range map[*bytes.Buffer]string{&header: "time,note\n", &row: "2018-10-29," + strings.Repeat("x", 1<<19) + "\n"} {
			w, _ := gzip.NewWriterLevel(into, level)
			_, _ = w.Write([]byte(text))
			_ = w.Close()
		}
		return bytes.NewReader(append(header.Bytes(), bytes.Repeat(row.Bytes(), 36)...))
	}
	path := filepath.Join(t.TempDir(), "r.db")
	_, err := Import(t.Context(), file(gzip.BestCompression), path, ImportOptions{Name: "in.gz"})
	expectInvalid(t, "a ratio near 1,000", err, "in.gz: it expands to more than 250 times its size")
	if report, err := Import(t.Context(), file(gzip.HuffmanOnly), path, ImportOptions{}); err != nil || report.Added != 36 {
		t.Errorf("a ratio of 8: %+v, %v", report, err)
	}
}
