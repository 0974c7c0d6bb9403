package tomlfile

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

func (d decoder) unknownKey(table, name string, fields []field) error {
	keys := make([]string, len(fields))
	for i, f := range fields {
		keys[i] = f.key
	}
	problem := fmt.Sprintf("unknown key %.60q", name)
	if table != "" {
		problem += " in " + table
	}
	homes := homesOf(name, "", d.root, nil)
	advice := "the keys here are " + strings.Join(keys, ", ")
	if name == "version" || slices.Contains(homes, "") {
		advice = "it belongs at the top of the file, above the first [table]"
	} else if len(homes) > 0 {
		advice = "it belongs under " + strings.Join(homes, " or ")
	} else if nearest := Nearest(name, keys); nearest != "" {
		advice = fmt.Sprintf("did you mean %q?", nearest)
	}
	return d.Errorf(join(table, name), "%s; %s", problem, advice)
}

// homesOf returns the headers of the tables in t that have a key called name,
// with "" for the top level. parents ends the search in a recursive type.
func homesOf(name, path string, t reflect.Type, parents []reflect.Type) []string {
	header := ""
	if path != "" {
		header = "[" + path + "]"
	}
	for ; t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice; t = t.Elem() {
		if t.Kind() == reflect.Slice {
			header = "[" + header + "]"
		}
	}
	if slices.Contains(parents, t) {
		return nil
	}
	var homes []string
	for _, f := range fieldsOf(t) {
		if f.key == name {
			homes = append(homes, header)
		}
		homes = append(homes, homesOf(name, join(path, f.key), f.goType, append(parents, t))...)
	}
	return homes
}

// Nearest returns the candidate that word is most likely a misspelling of, or
// "" if none is close: within one edit for every three letters, ignoring case.
func Nearest(word string, candidates []string) string {
	typed := []rune(strings.ToLower(word))
	nearest := ""
	least := max(1, len(typed)/3) + 1
	for _, candidate := range candidates {
		known := []rune(strings.ToLower(candidate))
		if max(len(typed)-len(known), len(known)-len(typed)) >= least {
			continue
		}
		if n := edits(typed, known); n < least && n < max(len(typed), len(known)) {
			nearest = candidate
			least = n
		}
	}
	return nearest
}

// edits counts the insertions, deletions, replacements and swaps of neighbours
// that turn a into b (optimal string alignment).
func edits(a, b []rune) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		older, old, row = old, row, older
		row[0] = i + 1
		for j := range b {
			replace := old[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, old[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
