package tomlfile

import (
	"slices"
	"strconv"

	"github.com/pelletier/go-toml/v2/unstable"
)

// maxKeyBytes bounds the paths that are indexed, and with them the memory that
// deep nesting can take. No key that a struct declares comes near it.
const maxKeyBytes = 256

type lineIndex struct {
	newlines []uint32       // offsets, ascending
	lines    map[string]int // by key
	tables   map[string]int // how many [[key]] headers have passed
}

// keyLines maps every key, table and list item of a valid document to its line.
func keyLines(text []byte) map[string]int {
	x := lineIndex{lines: map[string]int{}, tables: map[string]int{}}
	for offset, c := range text {
		if c == '\n' {
			x.newlines = append(x.newlines, uint32(offset))
		}
	}
	var parser unstable.Parser
	parser.Reset(text)
	table := ""
	for parser.NextExpression() {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			x.keyValue(table, node)
		} else {
			table, _ = x.key("", node)
		}
	}
	return x.lines
}

// key records each part of node's dotted key, and returns the whole path.
func (x *lineIndex) key(path string, node *unstable.Node) (string, int) {
	line := 0
	for parts := node.Key(); parts.Next() && len(path) <= maxKeyBytes; {
		line = x.line(parts.Node())
		path = join(path, string(parts.Node().Data))
		x.record(path, line)
		if node.Kind == unstable.ArrayTable && parts.IsLast() {
			x.tables[path]++
		}
		if n := x.tables[path]; n > 0 {
			path = item(path, n-1)
			x.record(path, line)
		}
	}
	return path, line
}

func (x *lineIndex) keyValue(table string, node *unstable.Node) {
	path, line := x.key(table, node)
	x.value(path, line, node.Value())
}

func (x *lineIndex) value(path string, line int, node *unstable.Node) {
	if len(path) > maxKeyBytes {
		return
	}
	children := node.Children()
	for i := 0; children.Next(); i++ {
		child := children.Node()
		if node.Kind == unstable.InlineTable {
			x.keyValue(path, child)
			continue
		}
		if child.Raw.Length > 0 {
			line = x.line(child)
		}
		x.record(item(path, i), line)
		x.value(item(path, i), line, child)
	}
}

func (x *lineIndex) record(path string, line int) {
	if path != "" && x.lines[path] == 0 {
		x.lines[path] = line
	}
}

func (x *lineIndex) line(node *unstable.Node) int {
	before, _ := slices.BinarySearch(x.newlines, node.Raw.Offset)
	return before + 1
}

func join(table, key string) string {
	if table == "" {
		return key
	}
	return table + "." + key
}

func item(list string, i int) string { return list + "[" + strconv.Itoa(i) + "]" }
