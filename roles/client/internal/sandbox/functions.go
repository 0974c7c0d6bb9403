package sandbox

import (
	"database/sql/driver"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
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

// quadraticFunctions, with these numbers of arguments, take time in proportion to the
// product of the first two arguments' lengths, and SQLite cannot interrupt them.
var quadraticFunctions = map[string][]int{
	"glob": {2}, "instr": {2}, "like": {2, 3}, "ltrim": {2}, "replace": {3}, "rtrim": {2}, "trim": {2}, "unhex": {2},
}

// formatFunctions take time for each byte of a format, if they have one, and for each argument.
var formatFunctions = map[string]tariff{
	"date": byArguments, "datetime": byArguments, "julianday": byArguments, "time": byArguments, "unixepoch": byArguments,
	"timediff": byArguments, "concat": byArguments, "concat_ws": byArguments,
	"strftime": byFormat, "printf": byFormat, "format": byFormat,
}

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
	return slices.Contains(sqliteFunctions, name) || len(goFunctions(name, nil)) > 0
}

// goFunctions returns the implementations of name, one for each number of
// arguments. SQLite turns a NaN into NULL.
func goFunctions(name string, patterns *patternCache) (overloads []any) {
	if f, ok := unaryMaths[name]; ok {
		overloads = append(overloads, func(x driver.Value) (float64, error) { return f(number(x)), charge(callSteps) })
	}
	if f, ok := binaryMaths[name]; ok {
		overloads = append(overloads, func(x, y driver.Value) (float64, error) {
			a, b := number(x), number(y)
			if math.IsNaN(a) || math.IsNaN(b) {
				return math.NaN(), charge(callSteps)
			}
			return f(a, b), charge(callSteps)
		})
	}
	if f, ok := roundingMaths[name]; ok {
		overloads = append(overloads, func(x driver.Value) (driver.Value, error) {
			if _, whole := x.(int64); whole {
				return x, charge(callSteps)
			}
			return f(number(x)), charge(callSteps)
		})
	}
	switch name {
	case "pi":
		overloads = append(overloads, func() (float64, error) { return math.Pi, charge(callSteps) })
	case "regexp":
		overloads = append(overloads, patterns.match)
	}
	return overloads
}

// registerFunctions adds, or meters, only the functions that the statement names.
func (b *Box) registerFunctions() error {
	for _, name := range b.statement.names {
		for _, f := range goFunctions(Fold(name), &b.patterns) {
			if err := b.conn.RegisterFunc(name, f, true); err != nil {
				return err
			}
		}
		for _, arguments := range quadraticFunctions[Fold(name)] {
			if err := b.meter(name, arguments, byPairs); err != nil {
				return err
			}
		}
	}
	for _, c := range b.statement.calls {
		if t, ok := formatFunctions[c.name]; ok {
			if err := b.meter(c.name, c.arguments, t); err != nil {
				return err
			}
		}
	}
	return nil
}

// meter makes a function charge before it works. The original stays within reach on a second connection.
func (b *Box) meter(name string, arguments int, t tariff) (err error) {
	if b.originals == nil {
		if b.originals, err = connect(); err != nil {
			return err
		}
		limit(b.originals)
	}
	original, err := b.prepare(b.originals, "SELECT "+Quote(name)+"(?"+strings.Repeat(", ?", arguments-1)+")")
	if err != nil {
		return err
	}
	return meter(b.conn, name, original, t)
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
