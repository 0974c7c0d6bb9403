package paper

import (
	"encoding/xml"
	"math"
	"testing"
)

// With tableRuns, 10% is over four standard errors of a loss.
func TestTable1(t *testing.T) {
	wantLoss := [][]float64{{2.77, 2.79, 2.13}, {1.24, 1.21, 1.11}, {0.68, 0.67, 0.65}}
	wantZK := [][]float64{{1.7047, 1.3863, 1.2528}, {2.5649, 2.0477, 1.7918}, {4.1821, 3.5264, 3.1570}}
	figures, err := (&lab{Config: Config{Seed: 1}}).table1(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for i, p := range tableCoins {
		for j, q := range tableCoins {
			// Each of our series is followed by the report's.
			loss, zk := figures[0].Series[2*i].Y[j], figures[1].Series[2*i].Y[j]
			if math.Abs(loss/wantLoss[i][j]-1) > 0.1 || math.Abs(zk-wantZK[i][j]) > 0.00005 {
				t.Errorf("%v: loss %.3f%% and ε_zk %.5f, want %g%% and %g", coins{p, q}, loss, zk, wantLoss[i][j], wantZK[i][j])
			}
		}
	}
}

func TestPlotKeepsItsTextAndScale(t *testing.T) {
	f := Figure{Title: "a < b & c", X: []float64{1, 10, 100}, logX: true, Series: []Series{{Name: "<s>", Y: []float64{0, 3, 6}}}}
	var svg struct {
		Title  string `xml:"title"`
		Points []struct {
			X float64 `xml:"cx,attr"`
			Y float64 `xml:"cy,attr"`
		} `xml:"g>circle"`
	}
	if err := xml.Unmarshal(f.SVG(), &svg); err != nil {
		t.Fatal(err)
	}
	p := svg.Points
	if svg.Title != f.Title || len(p) != 3 || p[0].X+p[2].X != 2*p[1].X || p[0].Y+p[2].Y != 2*p[1].Y || p[2].Y >= p[0].Y {
		t.Errorf("want the title and three points on a rising line, got %+v", svg)
	}
}
