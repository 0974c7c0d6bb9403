package sandbox

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A statement is SQL that has passed the lexer.
type statement struct {
	// text ends before any semicolon, and has `x` in place of "x". SQLite takes
	// a "x" that names no column for a string, which would hide a misspelling.
	text string
	// names holds each word, quoted name and string once. Strings are among
	// them because SQLite accepts one where it expects a table's name.
	names []string
	// wildcard is set if a result column is * or table.*.
	wildcard bool
	// natural is set if the word stands unquoted.
	natural bool
	// calls holds each name that a parenthesis follows, with the number of terms inside.
	calls []call
}

type call struct {
	name      string // folded
	arguments int
}

// Fold maps names that SQLite takes as equal, ignoring ASCII case, to one string.
func Fold(name string) string {
	folded := []byte(name)
	for i, c := range folded {
		if 'A' <= c && c <= 'Z' {
			folded[i] = c + 'a' - 'A'
		}
	}
	return string(folded)
}

// Quote writes name so that SQLite reads it as a name, whatever it contains.
func Quote(name string) string {
	return "`" + strings.ReplaceAll(name, "`", "``") + "`"
}

func (s statement) mentions(name string) bool {
	name = Fold(name)
	return slices.ContainsFunc(s.names, func(n string) bool { return Fold(n) == name })
}

// lex accepts exactly one statement that starts like a SELECT and has no parameters.
func lex(sql string) (statement, error) {
	if len(sql) > maxSQLBytes {
		return statement{}, fmt.Errorf("the SQL is %d bytes long; shorten it to %d", len(sql), maxSQLBytes)
	}
	if strings.ContainsRune(sql, 0) {
		return statement{}, errors.New("the SQL contains a NUL character; remove it")
	}
	var (
		s        statement
		text     strings.Builder
		previous string
		ended    bool
		lastName string
		open     []call
		seen     = map[string]bool{}
	)
	for sql != "" {
		if n := blankLength(sql); n > 0 {
			if !ended {
				text.WriteString(sql[:n])
			}
			sql = sql[n:]
			continue
		}
		token, name, err := nextToken(sql)
		if err != nil {
			return statement{}, err
		}
		sql = sql[len(token):]
		folded := Fold(token)
		switch {
		case previous == "" && folded != "select" && folded != "with" && folded != "values":
			return statement{}, fmt.Errorf("the SQL starts with %.40q, but only SELECT is allowed", token)
		case token == ";":
			ended = true
			continue
		case ended:
			return statement{}, errors.New("the SQL has more than one statement; keep one SELECT")
		case builtIn(name):
			return statement{}, fmt.Errorf("the SQL names %q, which is part of SQLite and not allowed; use the device's own tables", name)
		case token == "*" && slices.Contains([]string{"select", "distinct", "all", ",", "."}, previous):
			s.wildcard = true
		case folded == "natural":
			s.natural = true
		case token == "(":
			open = append(open, call{Fold(lastName), 1})
		case token == "," && len(open) > 0:
			open[len(open)-1].arguments++
		case token == ")" && len(open) > 0:
			if closed := open[len(open)-1]; !slices.Contains(s.calls, closed) {
				s.calls = append(s.calls, closed)
			}
			open = open[:len(open)-1]
		case token[0] == '"':
			// The spaces keep it from merging with a neighbour in backticks.
			token = " " + Quote(name) + " "
		}
		if name != "" && !seen[name] {
			seen[name] = true
			s.names = append(s.names, name)
		}
		text.WriteString(token)
		previous = folded
		lastName = name
	}
	if previous == "" {
		return statement{}, errors.New("the SQL is empty; write one SELECT")
	}
	s.text = text.String()
	return s, nil
}

// builtIn reports whether name is one of the tables that SQLite itself provides.
// The lexer refuses them because the authorizer is not told of a table that is
// read only by NATURAL JOIN or USING.
func builtIn(name string) bool {
	name = Fold(name)
	return strings.HasPrefix(name, "sqlite_") || strings.HasPrefix(name, "pragma_") ||
		slices.Contains([]string{"json_each", "json_tree", "jsonb_each", "jsonb_tree"}, name)
}

// blankLength is the length of the space or comment that starts sql, if one does.
func blankLength(sql string) int {
	through := func(end string) int {
		if i := strings.Index(sql[2:], end); i >= 0 {
			return 2 + i + len(end)
		}
		return len(sql)
	}
	switch {
	case strings.HasPrefix(sql, "--"):
		return through("\n")
	case strings.HasPrefix(sql, "/*"):
		return through("*/")
	case strings.HasPrefix(sql, "\uFEFF"):
		return len("\uFEFF")
	case strings.IndexByte(" \t\n\f\r", sql[0]) >= 0:
		return 1
	}
	return 0
}

// nextToken returns the token that starts sql and, for a word or anything quoted, what it spells.
func nextToken(sql string) (token, name string, err error) {
	switch c := sql[0]; c {
	case '?', ':', '@', '$', '#':
		return "", "", fmt.Errorf("the SQL has a parameter at %.20q; write the value in its place", sql)
	case '[':
		if end := strings.IndexByte(sql, ']'); end >= 0 {
			return sql[:end+1], sql[1:end], nil
		}
	case '\'', '"', '`':
		for i := 1; i < len(sql); i++ {
			if sql[i] != c {
				continue
			}
			i++
			if i == len(sql) || sql[i] != c {
				return sql[:i], strings.ReplaceAll(sql[1:i-1], sql[:1]+sql[:1], sql[:1]), nil
			}
		}
	default:
		n := 0
		for n < len(sql) && inWord(sql[n]) {
			n++
		}
		return sql[:max(n, 1)], sql[:n], nil
	}
	return "", "", fmt.Errorf("the SQL has a quote that is never closed, at %.20q", sql)
}

func inWord(c byte) bool {
	return c >= 0x80 || c == '_' || c == '$' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}
