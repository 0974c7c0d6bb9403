package dataset

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"privapprox/protocol/query"
	"privapprox/roles/client/readings"
)

// The synthetic fleet is smart meters: readings(time, kwh, status), and a label
// "heating". It is the same on every run, and models no real household.
const (
	syntheticMeters = 2000
	meterInterval   = 30 * time.Minute
)

var syntheticDay = time.Date(2026, time.January, 12, 0, 0, 0, 0, time.UTC)

type meter struct {
	heating string
	size    float64 // scales its use
	shift   float64 // hours by which its day is late
	heater  float64 // kW on the coldest hour
}

func newMeters(n int, random *rand.Rand) []meter {
	meters := make([]meter, n)
	for i := range meters {
		m := meter{heating: "gas", size: math.Exp(0.4 * random.NormFloat64()), shift: 0.8 * random.NormFloat64()}
		switch kind := random.Float64(); {
		case kind < 0.15:
			m.heating = "electric"
			m.heater = 2.6
		case kind < 0.40:
			m.heating = "heat-pump"
			m.heater = 1.0
		}
		meters[i] = m
	}
	return meters
}

// kilowatts is a base load, peaks at breakfast, noon and evening, and heating at night.
func (m meter) kilowatts(hour float64) float64 {
	peak := func(at, width float64) float64 {
		distance := math.Remainder(hour-m.shift-at, 24) / width
		return math.Exp(-distance * distance / 2)
	}
	return m.size * (0.25 + 0.9*peak(7.5, 1.1) + 0.5*peak(12.5, 1.8) + 1.7*peak(19, 2) + m.heater*(0.2+0.8*peak(3, 3)))
}

// status is "ok", or in about 3 readings of 100 a fault code.
func status(random *rand.Rand) string {
	switch draw := random.Float64(); {
	case draw < 0.02:
		return "E12"
	case draw < 0.028:
		return "E07"
	case draw < 0.031:
		return "E31"
	}
	return "ok"
}

// synthesize makes a day of readings, but at least 4 epochs and at most 48.
func (d *Dataset) synthesize(ctx context.Context, o Options) error {
	q := d.query
	random := rand.New(rand.NewPCG(1, 1))
	faults := rand.New(rand.NewPCG(2, 2))
	meters := newMeters(cmp.Or(o.Devices, syntheticMeters), random)
	d.First = q.EpochAt(syntheticDay)
	d.Until = d.First + query.Epoch(cmp.Or(o.Epochs, min(max(int(q.EpochsPerDay()), 4), 48)))
	interval := min(q.Every.Std(), meterInterval)

	err := d.generate(ctx, readings.ImportOptions{}, func(w io.Writer) {
		fmt.Fprintln(w, "device,time,kwh,status")
		for t := q.Start(d.First); t.Before(q.Start(d.Until)) && ctx.Err() == nil; t = t.Add(interval) {
			stamp := t.Format(readings.TimeLayout)
			hour := t.Sub(syntheticDay).Hours()
			for i, m := range meters {
				// Each reading is a half hour's worth, however often they are taken.
				kwh := m.kilowatts(hour) * meterInterval.Hours() * math.Exp(0.35*random.NormFloat64())
				fmt.Fprintf(w, "meter-%07d,%s,%.3f,%s\n", i+1, stamp, kwh, status(faults))
			}
		}
	})
	if err != nil || o.LabelsFile != "" {
		return err
	}
	return d.generate(ctx, readings.ImportOptions{Table: "labels", NoTime: true}, func(w io.Writer) {
		fmt.Fprintln(w, "device,heating")
		for i, m := range meters {
			fmt.Fprintf(w, "meter-%07d,%s\n", i+1, m.heating)
		}
	})
}

// generate imports CSV as it is written.
func (d *Dataset) generate(ctx context.Context, options readings.ImportOptions, write func(io.Writer)) error {
	out, in := io.Pipe()
	var writing sync.WaitGroup
	writing.Go(func() {
		buffered := bufio.NewWriter(in)
		write(buffered)
		in.CloseWithError(buffered.Flush())
	})
	defer writing.Wait()
	defer out.Close()
	options.Name = "the synthetic fleet"
	_, err := readings.Import(ctx, out, d.Source.Path, options)
	return err
}
