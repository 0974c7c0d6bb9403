package dashboard

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/tomlfile"
	"privapprox/roles/client/readings"
)

// draft is a query as the form sends it. It is written out as a query file and
// read back, so that the form and the file have one set of rules and messages.
type draft struct {
	Definition map[string]json.RawMessage `json:"definition"`
	Devices    float64                    `json:"devices"`
}

const maxBody = 1 << 20

func readDraft(w http.ResponseWriter, r *http.Request) (d draft, err error) {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&d); err != nil || d.Devices < 0 || d.Devices > 1e12 {
		return d, protocol.Invalidf(`the body must be {"definition": {…}}, with "devices" from 0 to 10¹² if wanted, in at most 1 MiB`)
	}
	return d, nil
}

// parse returns the draft's query and its file. An error is a *tomlfile.Error.
func (d draft) parse() (*query.Query, string, error) {
	var file strings.Builder
	if err := writeTable(&file, "", d.Definition); err != nil {
		return nil, "", err
	}
	q, err := query.Parse("query.toml", []byte(file.String()))
	if err != nil {
		return nil, "", err
	}
	if err := readings.CheckQuery(q); err != nil {
		return nil, "", &tomlfile.Error{Key: "sql", Message: err.Error()}
	}
	return q, file.String(), nil
}

var (
	bareKey = regexp.MustCompile(`^[a-z_]+$`)
	// keyOrder is how people write the file. Other keys follow.
	keyOrder = []string{"buckets", "quantiles", "unit", "range", "slide", "window", "every", "sql", "name"}
)

func writeTable(file *strings.Builder, name string, table map[string]json.RawMessage) error {
	keys := slices.SortedFunc(maps.Keys(table), func(a, b string) int {
		return cmp.Or(slices.Index(keyOrder, b)-slices.Index(keyOrder, a), strings.Compare(a, b))
	})
	var inner []string
	for _, key := range keys {
		switch raw := table[key]; {
		case !bareKey.MatchString(key):
			return &tomlfile.Error{Message: fmt.Sprintf("a query has no key %q", key)}
		case string(raw) == "null":
		case name == "" && bytes.HasPrefix(raw, []byte("{")):
			inner = append(inner, key)
		default:
			fmt.Fprintf(file, "%s = %s\n", key, tomlValue(raw, key == "buckets"))
		}
	}
	for _, key := range inner {
		var values map[string]json.RawMessage
		if err := json.Unmarshal(table[key], &values); err != nil {
			return err
		}
		fmt.Fprintf(file, "\n[%s]\n", key)
		if err := writeTable(file, key, values); err != nil {
			return err
		}
	}
	return nil
}

// tomlValue relies on JSON's numbers, booleans and lists being TOML's too. What
// is not valid TOML is refused when the file is read back.
func tomlValue(raw json.RawMessage, isBuckets bool) string {
	var text string
	var list []json.RawMessage
	var bucket query.Bucket
	switch {
	case bytes.HasPrefix(raw, []byte(`"`)) && json.Unmarshal(raw, &text) == nil:
		return quote(text)
	case bytes.HasPrefix(raw, []byte("[")) && json.Unmarshal(raw, &list) == nil:
		items := make([]string, len(list))
		for i, item := range list {
			// A list inside a list fits no key, and is not followed down.
			items[i] = "[]"
			if !bytes.HasPrefix(item, []byte("[")) {
				items[i] = tomlValue(item, isBuckets)
			}
		}
		if isBuckets && len(items) > 0 {
			return "[\n  " + strings.Join(items, ",\n  ") + ",\n]"
		}
		return "[" + strings.Join(items, ", ") + "]"
	case bytes.HasPrefix(raw, []byte("{")):
		if !isBuckets || json.Unmarshal(raw, &bucket) != nil {
			return "{}"
		}
		if bucket.Label == "" || bucket.Label == bucket.Match {
			return quote(bucket.Match)
		}
		return fmt.Sprintf("{ label = %s, match = %s }", quote(bucket.Label), quote(bucket.Match))
	}
	return string(raw)
}

func quote(text string) string {
	var quoted strings.Builder
	encoder := json.NewEncoder(&quoted)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	return strings.ReplaceAll(strings.TrimSpace(quoted.String()), "\x7f", `\u007f`)
}

func (a *api) submit(w http.ResponseWriter, r *http.Request) error {
	d, err := readDraft(w, r)
	if err != nil {
		return err
	}
	q, _, err := d.parse()
	if err != nil {
		return err
	}
	status, err := a.Analyst.Submit(r.Context(), q)
	if err != nil {
		return err
	}
	a.changed()
	reply(w, http.StatusCreated, a.listed(status))
	return nil
}
