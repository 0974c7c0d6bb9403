package readings

import (
	"fmt"
	"strings"
	"testing"
)

func importLabels(t *testing.T, s Source, text string) *ImportReport {
	t.Helper()
	report, err := Import(t.Context(), strings.NewReader(text), s.Path, ImportOptions{Table: "labels"})
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestImportingLabelsAgainReplacesThoseThatTheFileHas(t *testing.T) {
	s := atNoon(t, "a,1")
	for _, step := range []struct{ file, want string }{
		{"device,kind,since\na,gas,2020-01-01\nb,oil,\nb,wood,", "0 map[a:gas b:wood] map[]"},
		{"device,zip\na,01067\nc,10115", "0 map[a:gas b:wood] map[a:01067 c:10115]"},
		{"device,Kind\na,oil\nb,wood", "1 map[a:oil b:wood] map[a:01067 c:10115]"},
		{`{"device":"a","kind":"gas"}`, "0 map[a:gas b:wood] map[a:01067 c:10115]"},
		{"device,kind\nb,", "0 map[a:gas] map[a:01067 c:10115]"},
	} {
		report := importLabels(t, s, step.file)
		kinds, err := s.Labels(t.Context(), "kind")
		zips, _ := s.Labels(t.Context(), "zip")
		if got := fmt.Sprint(report.Repeated, kinds, zips); err != nil || got != step.want {
			t.Errorf("%q: got %s and %v, want %s", step.file, got, err, step.want)
		}
	}
	_, err := Import(t.Context(), strings.NewReader("id,kind\na,oil"), s.Path, ImportOptions{Table: "labels"})
	if err == nil || !strings.Contains(err.Error(), "--device-column") {
		t.Errorf("without a device: %v", err)
	}
	if report := importLabels(t, atNoon(t, "a,1"), "time,device,kind\n2020-01-01,a,gas"); len(report.TimeColumns) != 1 {
		t.Errorf("a column named time is not the time: %+v", report)
	}
}
