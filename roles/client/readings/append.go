package readings

import (
	"bytes"
	"context"
	"encoding/csv"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"privapprox/protocol"
)

// A Reading is one row of measurements.
type Reading struct {
	Time time.Time
	// Device is needed on a gateway alone.
	Device string
	// Numbers and Texts hold the values by column. A text is stored as Import
	// would store it, so "1.5" becomes a number.
	Numbers map[string]float64
	Texts   map[string]string
}

// Append adds a reading to the table "readings" of the SQLite file at dbPath,
// beside a running client or without one. The first reading creates the file
// and sets the table's columns; a later one may leave some out.
func Append(ctx context.Context, dbPath string, r Reading) error {
	if r.Time.IsZero() {
		return protocol.Invalidf("the reading has no time; set its Time")
	}
	header, row := []string{timeColumn}, []string{r.Time.UTC().Format(TimeLayout)}
	if r.Device != "" {
		header, row = append(header, deviceColumn), append(row, r.Device)
	}
	for _, name := range slices.Sorted(maps.Keys(r.Numbers)) {
		number := r.Numbers[name]
		if math.IsNaN(number) || math.IsInf(number, 0) {
			return protocol.Invalidf("the reading's %s is %g; leave out a value that is missing", name, number)
		}
		header, row = append(header, name), append(row, strconv.FormatFloat(number, 'g', -1, 64))
	}
	for _, name := range slices.Sorted(maps.Keys(r.Texts)) {
		header, row = append(header, name), append(row, r.Texts[name])
	}
	var text bytes.Buffer
	if err := csv.NewWriter(&text).WriteAll([][]string{header, row}); err != nil {
		return err
	}
	_, err := Import(ctx, &text, dbPath, ImportOptions{Name: "the reading"})
	return err
}
