package query

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// interval is a range bucket as the floats from low to high, both included. An
// open edge is stored as its neighbouring float.
type interval struct {
	low, high float64
	bucket    int
}

func parseInterval(match string) (interval, error) {
	last := match[len(match)-1]
	if len(match) < 2 || last != ']' && last != ')' {
		return interval{}, errors.New(`does not end in "]" or ")"; write a range such as "[0, 0.5)"`)
	}
	edges := strings.Split(match[1:len(match)-1], ",")
	if len(edges) != 2 {
		return interval{}, errors.New(`needs two edges with one comma between them; write a range such as "[0, 0.5)"`)
	}
	low, lowOK := parseEdge(edges[0])
	high, highOK := parseEdge(edges[1])
	if !lowOK || !highOK {
		return interval{}, errors.New("has an edge that is not a number; write edges such as 0.5, -3, 1e6, -inf or inf")
	}
	if match[0] == '(' && !math.IsInf(low, 0) {
		low = math.Nextafter(low, math.Inf(1))
	}
	if last == ')' && !math.IsInf(high, 0) {
		high = math.Nextafter(high, math.Inf(-1))
	}
	if low > high || math.IsInf(low, 1) || math.IsInf(high, -1) {
		return interval{}, errors.New(`holds no number; put the lower edge first, and write a single value as "[1, 1]"`)
	}
	return interval{low: low, high: high}, nil
}

func parseEdge(text string) (float64, bool) {
	text = strings.ReplaceAll(strings.TrimSpace(text), "−", "-")
	switch strings.TrimPrefix(strings.ToLower(text), "+") {
	case "inf", "infinity", "∞":
		return math.Inf(1), true
	case "-inf", "-infinity", "-∞":
		return math.Inf(-1), true
	}
	return plainNumber(text)
}

// plainNumber reads decimal digits with an optional sign, point and exponent.
// strconv alone would also take "nan", "infinity" and "0x1p4" for numbers.
func plainNumber(text string) (float64, bool) {
	if strings.TrimLeft(text, "0123456789+-.eE") != "" {
		return 0, false
	}
	number, err := strconv.ParseFloat(text, 64)
	return number, err == nil
}
