// Package paper reruns the experiments of the PrivApprox technical report (Le
// Quoc, Beck, Bhatotia, Chen, Fetzer and Strufe, 2017). See docs/paper.md.
// It serves the paper command, and is not meant for programs outside.
package paper

import (
	"context"
	"os"

	"privapprox/protocol"
	"privapprox/testnet/internal/chart"
)

// Config says which data the case studies get, and how long to take.
type Config struct {
	// Meters is a file with the columns household, time and kwh, and Taxis one with
	// taxi, pickup and miles. A case study without its file is skipped.
	Meters, Taxis string
	// Quick makes a fiftieth of the runs, and uses a small testnet.
	Quick bool
	// Seed settles every figure but the timings and the testnet's traffic.
	Seed uint64
}

// Figure is one result: some series over the same X.
type Figure struct {
	Name   string `json:"name"`
	Title  string `json:"title"`
	Method string `json:"method,omitempty"`
	// Paper is what the report's text says of the experiment.
	Paper string `json:"paper,omitempty"`
	// Skipped, if set, says why there are no series.
	Skipped string    `json:"skipped,omitempty"`
	XLabel  string    `json:"x_label,omitempty"`
	YLabel  string    `json:"y_label,omitempty"`
	X       []float64 `json:"x,omitempty"`
	Series  []Series  `json:"series,omitempty"`

	logX bool
}

// Series has a value for each of a figure's X.
type Series struct {
	Name string    `json:"name"`
	Y    []float64 `json:"y"`
	// Published marks values that are the report's own.
	Published bool `json:"published,omitempty"`
}

// SVG plots a figure that Run gave. It returns nil for one that was skipped.
func (f Figure) SVG() []byte {
	if len(f.Series) == 0 {
		return nil
	}
	c := chart.Chart{Title: f.Title, XLabel: f.XLabel, YLabel: f.YLabel, X: f.X, LogX: f.logX}
	for _, series := range f.Series {
		c.Lines = append(c.Lines, chart.Line{Name: series.Name, Y: series.Y, Dashed: series.Published})
	}
	return c.SVG()
}

// put appends a value to the series of that name, which it starts if need be.
func (f *Figure) put(name string, y float64) {
	for i := range f.Series {
		if f.Series[i].Name == name {
			f.Series[i].Y = append(f.Series[i].Y, y)
			return
		}
	}
	f.Series = append(f.Series, Series{Name: name, Y: []float64{y}})
}

// Run hands over each figure as soon as it is done.
func Run(ctx context.Context, config Config, report func(Figure) error) error {
	for _, file := range []string{config.Meters, config.Taxis} {
		if _, err := os.Stat(file); file != "" && err != nil {
			return protocol.Invalidf("cannot read a case study's data: %w", err)
		}
	}
	l := &lab{Config: config}
	for _, experiment := range []func(context.Context) ([]Figure, error){
		l.table1, l.sampling, l.errorSources, l.fleetSize, l.inversion, l.strata, l.rappor, l.history, l.taxis, l.meters, l.network,
	} {
		figures, err := experiment(ctx)
		if err != nil {
			return err
		}
		for _, figure := range figures {
			if err := report(figure); err != nil {
				return err
			}
		}
	}
	return nil
}
