package tomlfile

import (
	"cmp"
	"encoding"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// decoder copies a parsed document into a struct. The TOML library can do that
// too, but words its errors in Go's types.
type decoder struct {
	*File
	root reflect.Type
}

func (d decoder) assign(key string, value any, into reflect.Value) error {
	if into.Kind() == reflect.Pointer {
		if into.IsNil() {
			into.Set(reflect.New(into.Type().Elem()))
		}
		return d.assign(key, value, into.Elem())
	}
	if reflect.TypeOf(value) == into.Type() {
		into.Set(reflect.ValueOf(value))
		return nil
	}
	if reader, ok := into.Addr().Interface().(encoding.TextUnmarshaler); ok {
		return d.assignText(key, value, reader)
	}
	kind := into.Kind()
	switch value := value.(type) {
	case string:
		if kind == reflect.String {
			into.SetString(value)
			return nil
		}
		for _, field := range fieldsOf(into.Type()) {
			if field.shorthand {
				return d.assign(key, value, into.FieldByIndex(field.index))
			}
		}
	case bool:
		if kind == reflect.Bool {
			into.SetBool(value)
			return nil
		}
	case int64:
		if into.CanInt() || into.CanUint() || into.CanFloat() {
			return d.assignInteger(key, value, into)
		}
	case float64:
		if into.CanFloat() {
			into.SetFloat(value)
			return nil
		}
	case []any:
		if kind == reflect.Slice {
			return d.assignList(key, value, into)
		}
	case map[string]any:
		if kind == reflect.Struct || kind == reflect.Map {
			return d.assignTable(key, value, into)
		}
	}
	return d.Errorf(key, "%s must be %s, not %s", key, wanted(into), found(value))
}

func (d decoder) assignText(key string, value any, into encoding.TextUnmarshaler) error {
	if number, whole := value.(int64); whole {
		value = strconv.FormatInt(number, 10)
	}
	text, ok := value.(string)
	if !ok {
		return d.Errorf(key, "%s must be text in quotes, not %s", key, found(value))
	}
	if err := into.UnmarshalText([]byte(text)); err != nil {
		return d.Errorf(key, "%s: %v", key, err)
	}
	return nil
}

func (d decoder) assignInteger(key string, value int64, into reflect.Value) error {
	switch {
	case into.CanFloat():
		into.SetFloat(float64(value))
	case into.CanInt() && !into.OverflowInt(value):
		into.SetInt(value)
	case into.CanUint() && value < 0:
		return d.Errorf(key, "%s cannot be negative", key)
	case into.CanUint() && !into.OverflowUint(uint64(value)):
		into.SetUint(uint64(value))
	default:
		return d.Errorf(key, "%s = %d is out of range; use a number nearer to zero", key, value)
	}
	return nil
}

func (d decoder) assignList(key string, values []any, into reflect.Value) error {
	into.Set(reflect.MakeSlice(into.Type(), len(values), len(values)))
	for i, value := range values {
		if err := d.assign(item(key, i), value, into.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (d decoder) assignTable(table string, values map[string]any, into reflect.Value) error {
	if into.Kind() == reflect.Map && into.IsNil() {
		into.Set(reflect.MakeMap(into.Type()))
	}
	fields := fieldsOf(into.Type())
	// In the file's order, so that the first mistake is the one reported.
	names := slices.SortedFunc(maps.Keys(values), func(a, b string) int {
		return cmp.Or(d.lines[join(table, a)]-d.lines[join(table, b)], strings.Compare(a, b))
	})
	for _, name := range names {
		var target reflect.Value
		if into.Kind() == reflect.Map {
			target = reflect.New(into.Type().Elem()).Elem()
		} else if i := slices.IndexFunc(fields, func(f field) bool { return f.key == name }); i >= 0 {
			target = into.FieldByIndex(fields[i].index)
		} else {
			return d.unknownKey(table, name, fields)
		}
		if err := d.assign(join(table, name), values[name], target); err != nil {
			return err
		}
		if into.Kind() == reflect.Map {
			into.SetMapIndex(reflect.ValueOf(name).Convert(into.Type().Key()), target)
		}
	}
	return nil
}

type field struct {
	key       string
	index     []int
	goType    reflect.Type
	shorthand bool
}

// fieldsOf lists a struct's keys, those of embedded structs included. Other types have none.
func fieldsOf(t reflect.Type) []field {
	if t.Kind() != reflect.Struct {
		return nil
	}
	var fields []field
	for _, f := range reflect.VisibleFields(t) {
		key, option, _ := strings.Cut(cmp.Or(f.Tag.Get("toml"), f.Tag.Get("json")), ",")
		if f.IsExported() && !f.Anonymous && key != "-" {
			fields = append(fields, field{cmp.Or(key, strings.ToLower(f.Name)), f.Index, f.Type, option == "shorthand"})
		}
	}
	return fields
}

func wanted(v reflect.Value) string {
	switch {
	case v.CanInt() || v.CanUint():
		return "a whole number without quotes"
	case v.CanFloat():
		return "a number without quotes"
	case v.Kind() == reflect.Bool:
		return "true or false without quotes"
	case v.Kind() == reflect.String:
		return "text in quotes"
	case v.Kind() == reflect.Slice:
		return "a list in square brackets"
	case slices.ContainsFunc(fieldsOf(v.Type()), func(f field) bool { return f.shorthand }):
		return "text in quotes or a table"
	}
	return "a table"
}

func found(value any) string {
	switch value := value.(type) {
	case string:
		return fmt.Sprintf("the text %.40q", value)
	case bool:
		return strconv.FormatBool(value)
	case int64:
		return fmt.Sprintf("the number %d", value)
	case float64:
		return fmt.Sprintf("the decimal number %v", value)
	case []any:
		return "a list"
	case map[string]any:
		return "a table"
	}
	return "a date or time"
}
