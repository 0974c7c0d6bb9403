package number

import (
	"strconv"
	"strings"
	"testing"
)

// Whatever strconv and this package both take for a fraction has one value, with either mark.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"1.5", "-.25e-3", "+12.", "1,234.5", "1e999"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strconv.ParseFloat(text, 64)
		if Examine(text).Marks&Point == 0 || err != nil || !strings.Contains(text, ".") {
			return
		}
		if point, comma := Parse(text, Point), Parse(strings.Replace(text, ".", ",", 1), Comma); point != want || comma != want {
			t.Fatalf("got %v and %v, want %v", point, comma, want)
		}
	})
}
