package sandbox

import (
	"database/sql/driver"
	"fmt"
	"math"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"

	"github.com/mattn/go-sqlite3"
)

// sqliteFunctions are the built-in functions that the SQL may call. None keeps
// state between statements, and so none can carry data from device to device.
var sqliteFunctions = strings.Fields(`
	avg count group_concat max min string_agg sum total
	row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value nth_value
	abs coalesce if ifnull iif likelihood likely nullif round sign typeof unlikely
	char concat concat_ws format glob hex instr length like lower ltrim octet_length printf quote
	replace rtrim substr substring trim unhex unicode upper
	date datetime julianday strftime time timediff unixepoch
	-> ->> json json_array json_array_length json_extract json_group_array json_object json_type json_valid`)

// The driver's SQLite has the maths functions only under a build tag.
var (
	unaryMaths = map[string]func(float64) float64{
		"sqrt": math.Sqrt, "exp": math.Exp,
		"ln": logarithm(math.Log), "log": logarithm(math.Log10), "log10": logarithm(math.Log10), "log2": logarithm(math.Log2),
		"sin": math.Sin, "cos": math.Cos, "tan": math.Tan, "asin": math.Asin, "acos": math.Acos, "atan": math.Atan,
		"sinh": math.Sinh, "cosh": math.Cosh, "tanh": math.Tanh, "asinh": math.Asinh, "acosh": math.Acosh, "atanh": math.Atanh,
		"degrees": func(x float64) float64 { return x * 180 / math.Pi },
		"radians": func(x float64) float64 { return x * math.Pi / 180 },
	}
	// These leave an integer an integer.
	roundingMaths = map[string]func(float64) float64{
		"floor": math.Floor, "ceil": math.Ceil, "ceiling": math.Ceil, "trunc": math.Trunc,
	}
	binaryMaths = map[string]func(x, y float64) float64{
		"pow": math.Pow, "power": math.Pow, "mod": math.Mod, "atan2": math.Atan2,
		"log": func(base, x float64) float64 {
			if base <= 1 || x <= 0 {
				return math.NaN()
			}
			return math.Log(x) / math.Log(base)
		},
	}
)

func allowedFunction(name string) bool {
	return slices.Contains(sqliteFunctions, name) || len(goFunctions(name)) > 0
}

// goFunctions returns the implementations of name, one for each number of
// arguments. SQLite turns a NaN into NULL.
func goFunctions(name string) (overloads []any) {
	if f, ok := unaryMaths[name]; ok {
		overloads = append(overloads, func(x driver.Value) float64 { return f(number(x)) })
	}
	if f, ok := binaryMaths[name]; ok {
		overloads = append(overloads, func(x, y driver.Value) float64 {
			a, b := number(x), number(y)
			if math.IsNaN(a) || math.IsNaN(b) {
				return math.NaN()
			}
			return f(a, b)
		})
	}
	if f, ok := roundingMaths[name]; ok {
		overloads = append(overloads, func(x driver.Value) driver.Value {
			if _, whole := x.(int64); whole {
				return x
			}
			return f(number(x))
		})
	}
	switch name {
	case "pi":
		overloads = append(overloads, func() float64 { return math.Pi })
	case "regexp":
		overloads = append(overloads, new(patternCache).match)
	}
	return overloads
}

// registerFunctions adds only the functions that s names, to keep a rebuild cheap.
func registerFunctions(conn *sqlite3.SQLiteConn, s statement) error {
	for _, name := range s.names {
		for _, f := range goFunctions(Fold(name)) {
			if err := conn.RegisterFunc(name, f, true); err != nil {
				return err
			}
		}
	}
	return nil
}

func logarithm(log func(float64) float64) func(float64) float64 {
	return func(x float64) float64 {
		if x <= 0 {
			return math.NaN()
		}
		return log(x)
	}
}

// number is NaN for NULL, a blob, and text that is not a decimal number.
func number(v driver.Value) float64 {
	switch v := v.(type) {
	case int64:
		return float64(v)
	case float64:
		return v
	case string:
		v = strings.TrimSpace(v)
		if f, err := strconv.ParseFloat(v, 64); err == nil && strings.Trim(v, "0123456789+-.eE") == "" {
			return f
		}
	}
	return math.NaN()
}

// text is false for NULL and a blob.
func text(v driver.Value) (string, bool) {
	switch v.(type) {
	case string, int64, float64:
		return fmt.Sprint(v), true
	}
	return "", false
}

// A patternCache keeps the last pattern that REGEXP compiled.
type patternCache struct{ last *regexp.Regexp }

func (c *patternCache) match(pattern, subject driver.Value) (driver.Value, error) {
	if err := overBudget(); err != nil {
		return nil, err
	}
	p, hasPattern := text(pattern)
	s, hasSubject := text(subject)
	if !hasPattern || !hasSubject {
		return nil, nil
	}
	if c.last == nil || c.last.String() != p {
		compiled, err := compilePattern(p)
		if err != nil {
			return nil, err
		}
		c.last = compiled
	}
	return Search(c.last, s), overBudget()
}

// compilePattern bounds the program's size, because each character of a match
// takes time in proportion to it.
func compilePattern(pattern string) (*regexp.Regexp, error) {
	if len(pattern) > maxPatternBytes {
		return nil, fmt.Errorf("a REGEXP pattern is longer than %d bytes; shorten it", maxPatternBytes)
	}
	parsed, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if patternSteps(parsed) > maxPatternSteps {
		return nil, fmt.Errorf("a REGEXP pattern expands to more than %d steps; use smaller repeat counts", maxPatternSteps)
	}
	return regexp.Compile(pattern)
}

// patternSteps estimates the size of re's program from above, without building it.
func patternSteps(re *syntax.Regexp) int {
	steps := 2
	if re.Op == syntax.OpLiteral {
		steps = len(re.Rune)
	}
	for _, sub := range re.Sub {
		steps += patternSteps(sub)
	}
	switch re.Op {
	case syntax.OpAlternate:
		steps += len(re.Sub)
	case syntax.OpRepeat:
		steps *= max(re.Min, re.Max, 1)
	}
	return min(steps, maxPatternSteps+1)
}
