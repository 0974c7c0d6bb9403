package query

import "testing"

func TestPatternCost(t *testing.T) {
	for source, want := range map[string]int{
		`[B-\x{1e942}]`:               0,
		`(?i)^err-`:                   0,
		`(?i)[a-z]`:                   'z',
		`(?i)[B-\x{1e942}]`:           0x1e942,
		`(?si:[B-\x{00000001e942}])`:  0x1e942,
		`(?i)[\\x{1e900}-\x{1e942}]`:  0x1e942,
		"(?i)[+-a--\U0001e942]":       'a' + '-' + 0x1e942,
		`(?i)[B-\x{10ffff}][\0-\777]`: lastCased + 0o777,
		`[\pL\PL\p{Greek}]`:           3 * classCost,
	} {
		if got := PatternCost(source); got != want {
			t.Errorf("%s costs %d, want %d", source, got, want)
		}
	}
}

func FuzzPatternCost(f *testing.F) {
	f.Add(`(?i)[B-\x{1e942}\pL-`)
	f.Fuzz(func(t *testing.T, source string) {
		if cost := PatternCost(source); cost < 0 || cost > lastCased*len(source) {
			t.Errorf("%q costs %d", source, cost)
		}
	})
}
