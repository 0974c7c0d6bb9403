package analyst

import (
	"encoding/csv"
	"strings"
	"testing"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/scheme"
)

func TestCSVRows(t *testing.T) {
	buckets := []estimate.Bucket{{Label: "[0, 1]", Count: -2.5, CountError: 4, Fraction: -1e-7, FractionError: 0.1, RelativeError: new(1.6)}}
	window := estimate.Window{
		Name: "q", Start: time.Unix(0, 0), End: time.Unix(60, 0), Status: estimate.StatusOK, Answers: 40,
		Confidence: 0.95, Privacy: estimate.Privacy{Epsilon: 2}, Buckets: buckets, NoValue: &estimate.Bucket{Label: "no value", Count: 1},
		Strata: []estimate.Stratum{{Label: "=gas", Answers: 40, Buckets: buckets}, {Label: "other"}},
	}
	check := func(want string) {
		t.Helper()
		if got := strings.ReplaceAll(CSVRows(&window), "q,1970-01-01T00:00:00Z,1970-01-01T00:01:00Z,", ""); got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
	check(`ok,,40,"[0, 1]",-2.5,4,-0.0000001,0.1,0.95,2,1.6,
ok,,40,no value,1,0,0,0,0.95,2,,
ok,'=gas,40,"[0, 1]",-2.5,4,-0.0000001,0.1,0.95,2,1.6,
ok,other,0,,,,,,0.95,2,,
`)
	window.Status, window.Answers, window.Buckets, window.NoValue, window.Strata = estimate.StatusTooFew, 3, nil, nil, nil
	window.EpochsSampled = 12
	check("too_few,,3,,,,,,0.95,2,,12\n")
}

func TestALabelIsNeverAFormula(t *testing.T) {
	for label, want := range map[string]string{
		"=idle": "'=idle", "+1": "'+1", "@a": "'@a", "-1+2": "'-1+2", "\t=1": "' =1", "a;=1": "a;'=1",
		"-1.5": "-1.5", "heat-pump": "heat-pump", "Wärme": "Wärme",
	} {
		if got := csvText(label); got != want {
			t.Errorf("%q became %q, want %q", label, got, want)
		}
	}
}

func TestOnlyLabelsBeyondASCIIGetAByteOrderMark(t *testing.T) {
	for label, start := range map[string]string{"heat": "name,", "Wärme": "\ufeffname,"} {
		if header := CSVHeader(&query.Query{Buckets: []query.Bucket{{Label: label}}}); !strings.HasPrefix(header, start) {
			t.Errorf("the header for %q is %q", label, header)
		}
	}
}

func TestASummedQuerysCSVHasNoLocalEpsilon(t *testing.T) {
	w := &estimate.Window{Confidence: 0.95, Privacy: estimate.Privacy{Summed: &scheme.SummedPrivacy{Epsilon: 0.5, EpsilonPerDay: 4}}}
	header, row := CSVHeader(&query.Query{Mode: query.Summed}), CSVRows(w)
	if !strings.HasSuffix(row, ",0.95,,,,0.5,4\n") || strings.Count(header, ",") != strings.Count(row, ",") {
		t.Errorf("got %s%s", header, row)
	}
}

func TestCSVCarriesFiguresGroupsAndProfiles(t *testing.T) {
	table := CSV{Query: &query.Query{Range: []float64{0, 8}, Groups: &query.Groups{}}, Profile: true, Truth: true}
	profile := &estimate.Profile{By: estimate.ByHour, Timezone: "UTC", Index: 7, Label: "07:00"}
	w := &estimate.Window{Unit: "kWh", Profile: profile, Numbers: estimate.Numbers{
		Mean:      &estimate.Figure{Value: new(2.0), Error: new(0.5), Truth: new(2.25)},
		Quantiles: []estimate.Quantile{{Q: 0.5, Value: new(1.0), Low: new(0.75), High: new(3.0)}},
	}, Groups: []estimate.Group{{Label: "=gas", Count: 4, CountError: 9, Numbers: estimate.Numbers{Mean: &estimate.Figure{}}}}}
	text := table.Header() + table.Rows(w) + table.Rows(&estimate.Window{Status: estimate.StatusTooFew, Profile: profile})
	records, err := csv.NewReader(strings.NewReader(text)).ReadAll() // it refuses rows of unequal length
	if err != nil {
		t.Fatal(err)
	}
	var got string
	for _, record := range records {
		got += strings.Join(append(record[7:9:9], record[15:]...), ",") + "\n"
	}
	if want := `count,count_error,group,figure,q,value,error,low,high,unit,by,timezone,index,label,truth
,,,mean,,2,0.5,1.5,2.5,kWh,hour,UTC,7,07:00,2.25
,,,quantile,0.5,1,,0.75,3,kWh,hour,UTC,7,07:00,
4,9,'=gas,count,,,,,,,hour,UTC,7,07:00,
,,'=gas,mean,,,,,,kWh,hour,UTC,7,07:00,
,,,,,,,,,,hour,UTC,7,07:00,
`; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
