package live

import (
	"slices"
	"strings"
)

func levels(topic string) []string { return strings.Split(topic, "/") }

func wild(level string) bool { return level == "+" || level == "#" }

func validFilter(filter string) bool {
	all := levels(filter)
	for i, level := range all {
		if (strings.ContainsAny(level, "+#") && !wild(level)) || (level == "#" && i < len(all)-1) {
			return false
		}
	}
	return filter != "" && len(filter) < 1<<16 && !strings.ContainsRune(filter, 0) && all[0] != "$share"
}

// overlap reports whether some topic matches both filters. A topic is a filter too.
func overlap(a, b string) bool {
	x, y := levels(a), levels(b)
	if (wild(x[0]) && strings.HasPrefix(b, "$")) || (wild(y[0]) && strings.HasPrefix(a, "$")) {
		return false
	}
	for ; len(x) > 0 && len(y) > 0; x, y = x[1:], y[1:] {
		if x[0] == "#" || y[0] == "#" {
			return true
		}
		if x[0] != y[0] && x[0] != "+" && y[0] != "+" {
			return false
		}
	}
	rest := slices.Concat(x, y)
	return len(rest) == 0 || rest[0] == "#" // "a/#" matches "a"
}

// cover returns a filter that matches all that two overlapping filters match.
func cover(a, b string) string {
	var both []string
	for x, y := levels(a), levels(b); len(x)+len(y) > 0; x, y = x[1:], y[1:] {
		switch {
		case len(x) == 0 || len(y) == 0 || x[0] == "#" || y[0] == "#":
			return strings.Join(append(both, "#"), "/")
		case x[0] == y[0]:
			both = append(both, x[0])
		default:
			both = append(both, "+")
		}
	}
	return strings.Join(both, "/")
}

// disjoint returns filters that cover the given ones and do not overlap. A
// broker may send a copy for each subscription that matches, and such a copy
// cannot be told from a second, equal reading.
func disjoint(filters []string) (result []string) {
	for _, filter := range filters {
		for i := 0; i < len(result); i++ {
			if overlap(filter, result[i]) {
				filter = cover(filter, result[i])
				result = slices.Delete(result, i, i+1)
				i = -1
			}
		}
		result = append(result, filter)
	}
	return result
}
