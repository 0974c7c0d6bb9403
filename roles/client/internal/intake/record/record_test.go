package record

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

type reader interface{ Next() (*Record, error) }

// transcript lists up to ten records and errors, each by its line.
func transcript(t *testing.T, r reader) string {
	t.Helper()
	var lines []string
	for range 10 {
		record, err := r.Next()
		var mistake *Error
		switch {
		case errors.Is(err, io.EOF):
			return strings.Join(lines, " ")
		case errors.As(err, &mistake):
			lines = append(lines, fmt.Sprint(mistake.Line, "!"))
		case err != nil || len(record.Fields) > MaxFields:
			t.Fatalf("got %v, %v", record, err)
		default:
			line := fmt.Sprint(record.Line, ":")
			for _, field := range record.Fields {
				line += fmt.Sprintf("%s=%#v;", field.Name, field.Value)
			}
			lines = append(lines, line)
		}
	}
	return lines[0] + "…"
}

var jsonCases = map[string]string{
	`{"a":1,"b":{"c":1.5,"d":[true,null]},"e":"}\""}`:      `1:a=1;b_c=1.5;b_d_1=1;b_d_2=<nil>;e="}\"";`,
	"[\n {\"a\": 1},\n {\n\"a\": 2}\n]\n":                  "2:a=1; 3:a=2;",
	"{\"a\":1\n{\"a\":NaN}\nnonsense\n\n{\"a\":5}":         "1! 2! 3! 5:a=5;",
	`{"id":123456789012345678901}`:                         `1:id="123456789012345678901";`,
	`[{"a":1}`:                                             "1:a=1; 1!",
	`[1, 2]`:                                               "1!…",
	`{"a":` + strings.Repeat("[", MaxDepth) + "\n{}":       "1! 2:",
	`{"a":"` + strings.Repeat("x", MaxLine) + `"}`:         "1!…",
	`{"a":[` + strings.Repeat("1,", MaxFields) + "1]}\n{}": "1! 2:",
}

var lineCases = map[string]string{
	"# note\r\nm,room=a\\ b,id=007 t=1.5,n=3i,on=T,s=\"x, \\\"y\" 17\r\n": `2:measurement="m";room="a b";id="007";t=1.5;n=3;on=1;s="x, \"y";time=17;`,
	"m\nm t=\nm t=1 x\nm,a t=1\nm t=NaN\nm\\,x t=2":                       `1! 2! 3! 4! 5! 6:measurement="m,x";t=2;`,
	"m t=" + strings.Repeat("1", MaxLine):                                 "1!…",
}

func TestJSON(t *testing.T) {
	for input, want := range jsonCases {
		if got := transcript(t, NewJSON(strings.NewReader(input))); got != want {
			t.Errorf("%.60q: got %s, want %s", input, got, want)
		}
	}
}

func TestLineProtocol(t *testing.T) {
	for input, want := range lineCases {
		if got := transcript(t, NewLineProtocol(strings.NewReader(input))); got != want {
			t.Errorf("%.60q: got %s, want %s", input, got, want)
		}
	}
	if IsLineProtocol([]byte("time,device,kwh used")) {
		t.Error("a CSV header passes as line protocol")
	}
}

func fuzz(f *testing.F, seeds map[string]string, open func(io.Reader) reader) {
	for input := range seeds {
		f.Add(input[:min(len(input), 200)])
	}
	f.Fuzz(func(t *testing.T, input string) { transcript(t, open(strings.NewReader(input))) })
}

func FuzzJSON(f *testing.F) { fuzz(f, jsonCases, func(r io.Reader) reader { return NewJSON(r) }) }

func FuzzLineProtocol(f *testing.F) {
	fuzz(f, lineCases, func(r io.Reader) reader { return NewLineProtocol(r) })
}
