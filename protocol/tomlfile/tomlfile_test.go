package tomlfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"privapprox/protocol"
)

type settings struct {
	Name   string            `toml:"name"`
	Every  protocol.Duration `json:"every,omitempty"`
	Limit  protocol.Size
	Port   uint16
	Paused bool
	Labels map[string]string
	Budget *struct{ Epsilon float64 }
	Table  []table
}

type table struct {
	Name    string `toml:"name,shorthand"`
	Columns []string
}

const sample = `version = 1
name = """
café
au lait"""
every = "30m"
limit = 4096
labels.heating = "gas"

[budget]
epsilon = 2

[[table]]
name = "a"

[[table]]
name = "b"
columns = [
  "x",
  # between
  "y",
]
`

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryEncodingGivesTheSameValuesAndLines(t *testing.T) {
	want := settings{
		Name: "café\nau lait", Every: 1800e9, Limit: 4096, Port: 80, Labels: map[string]string{"heating": "gas"},
		Budget: &struct{ Epsilon float64 }{2}, Table: []table{{Name: "a"}, {"b", []string{"x", "y"}}},
	}
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	for name, data := range map[string]string{
		"plain": sample, "BOM": "\ufeff" + sample, "CRLF": windows, "CR": strings.ReplaceAll(sample, "\n", "\r"),
		"UTF-16LE": inUTF16("\ufeff"+windows, binary.LittleEndian), "UTF-16BE": inUTF16("\ufeff"+sample, binary.BigEndian),
		"UTF-16LE without BOM": inUTF16(sample, binary.LittleEndian),
	} {
		got := settings{Port: 80}
		file, err := Decode("f.toml", []byte(data), &got)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s: got %+v, %v", name, got, err)
		}
		for key, place := range map[string]string{
			"every": "f.toml:5", "labels.heating": "f.toml:7", "budget.epsilon": "f.toml:10", "budget.absent": "f.toml:9",
			"table[0].name": "f.toml:13", "table[1]": "f.toml:15", "table[1].columns[1]": "f.toml:20", "port": "f.toml",
		} {
			if got := file.Errorf(key, "no").Error(); got != place+": no" {
				t.Errorf("%s: %s is at %q, want %s", name, key, got, place)
			}
		}
		if !file.Has("table[1].columns") || file.Has("table[0].columns") {
			t.Errorf("%s: Has confuses the two tables", name)
		}
	}
}

func TestMessages(t *testing.T) {
	for _, c := range []struct{ text, place, want string }{
		{"\nevrey = '1s'", ":2", `unknown key "evrey"; did you mean "every"?`},
		{"zzz = 1\naaa = 1", ":1", `unknown key "zzz"; the keys here are name, every,`},
		{"epsilon = 1", ":1", "it belongs under [budget]"},
		{"columns = []", ":1", "it belongs under [[table]]"},
		{"[budget]\nevery = '1s'", ":2", "it belongs at the top of the file"},
		{"[Budget]", ":1", `did you mean "budget"?`},
		{"table = [\n'a',\n{ nam = 'b' }]", ":3", `in table[1]; did you mean "name"?`},
		{"table = [\n'a',\n7]", ":3", "must be text in quotes or a table, not the number 7"},
		{"[budget]\nepsilon = '2'", ":2", `budget.epsilon must be a number without quotes, not the text "2"`},
		{"name = 2020-01-01", ":1", "name must be text in quotes, not a date or time"},
		{"paused = 1", ":1", "must be true or false"},
		{"port = 1.5", ":1", "must be a whole number"},
		{"port = -1", ":1", "cannot be negative"},
		{"port = 70000", ":1", "out of range"},
		{"every = 30", ":1", `every: "30" is not a duration`},
		{"every = 30m", ":1", "need quotes"},
		{"\nname = “a”", ":2", "unexpected character at start of value; it has curly quotes"},
		{"```toml", ":1", "Markdown fence"},
		{"name\u00a0= 'a'", ":1", "non-breaking"},
		{"port = 1,5", ":1", "decimal point"},
		{"paused = True", ":1", "lower case"},
		{`name = "\d"`, ":1", "single quotes"},
		{"name: 'a'", ":1", "equals sign"},
		{"name = 'a'\nname = 'b'", ":2", "already"},
		{"\nname = 'caf\xe9'", ":2", "save the file as UTF-8"},
		{"novel = 1\nversion = 2", ":2", "upgrade privapprox"},
		{"version = '1'", ":1", "write version = 1"},
		{"\xff\xfe\x00\x00a\x00\x00\x00", "", "save it as UTF-8"},
		{strings.Repeat("#", maxBytes+1), "", "larger than the limit"},
	} {
		_, err := Decode("f.toml", []byte(c.text), new(settings))
		if !errors.Is(err, protocol.ErrInvalid) || !strings.HasPrefix(err.Error(), "f.toml"+c.place+": ") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %v; want f.toml%s and %q", c.text, err, c.place, c.want)
		}
	}
}

func TestNearest(t *testing.T) {
	candidates := []string{"s", "sql", "slide", "max_buckets", "buckets"}
	for word, want := range map[string]string{
		"SQL": "sql", "slq": "sql", "bucket": "buckets", "max-buckets": "max_buckets", "x": "", "colour": "", "": "",
	} {
		if got := Nearest(word, candidates); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", word, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(inUTF16(sample, binary.BigEndian)))
	f.Add([]byte(`table = ["a", { name = "b", columns = [[], {}] }]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, err := Decode("f.toml", data, new(settings))
		var mistake *Error
		if err != nil && (!errors.As(err, &mistake) || mistake.File != "f.toml" || mistake.Line > len(data)+1) {
			t.Errorf("an error without a place: %v", err)
		}
	})
}

func TestASlowDocumentIsRefusedBeforeItIsDecoded(t *testing.T) {
	numbered := func(format string, n int) string {
		var text strings.Builder
		for i := range n {
			fmt.Fprintf(&text, format, i)
		}
		return text.String()
	}
	for text, want := range map[string]string{
		"[labels]\n" + numbered("k%d = ''\n", maxKeys):              "f:8001: there are more than 8000 keys",
		numbered("[t%d]\n", maxKeys+1):                              "f:8001: there are more than 8000 keys",
		"\nlabels = {" + numbered("k%d = '',", maxKeys) + "z = ''}": "f:2: there are more than 8000 keys",
		strings.Repeat("a.", maxKeys) + "a = 1":                     "f:1: there are more than 8000 keys",
		"table = [[" + strings.Repeat("1,", maxItems) + "]]":        "f:1: the lists have more than 100000 items",
		strings.Repeat("a", maxNameBytes+1) + " = 1":                "f:1: a key is longer than 1024 bytes",
	} {
		if _, err := Decode("f", []byte(text), new(settings)); !errors.Is(err, protocol.ErrInvalid) || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.30q: %.200v, want %s", text, err, want)
		}
	}
}
