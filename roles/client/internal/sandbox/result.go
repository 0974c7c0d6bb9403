package sandbox

import (
	"slices"
	"strings"
)

// ResultNames returns the folded name of each term of the outermost SELECT, as its
// text gives it: an alias, or a plain column's name. Any other term, and *, has "".
// It looks at no schema, so every device finds the same.
func ResultNames(sql string) ([]string, error) {
	s, err := lex(sql)
	if err != nil {
		return nil, err
	}
	tokens := outerTokens(s.text)
	tokens = tokens[slices.Index(tokens, "select")+1:]
	if len(tokens) > 0 && (tokens[0] == "distinct" || tokens[0] == "all") {
		tokens = tokens[1:]
	}
	var names, term []string
	for i, token := range tokens {
		if slices.Contains(afterResult, token) && (i == 0 || tokens[i-1] != "distinct") { // IS DISTINCT FROM
			break
		}
		if token == "," {
			names = append(names, termName(term))
			term = nil
		} else {
			term = append(term, token)
		}
	}
	return append(names, termName(term)), nil
}

var (
	afterResult    = strings.Fields("from where group having order limit union intersect except")
	endsExpression = strings.Fields("end null isnull notnull")
	// beforeOperand has the words after which a name is part of an expression, and no alias.
	beforeOperand = strings.Fields("and or not is in like glob regexp match escape between collate from over")
)

// outerTokens returns the folded tokens of SQL that has passed the lexer, with one ")" for all that is in parentheses.
func outerTokens(sql string) (tokens []string) {
	for depth := 0; sql != ""; {
		if n := blankLength(sql); n > 0 {
			sql = sql[n:]
			continue
		}
		token, _, err := nextToken(sql)
		if err != nil {
			break
		}
		sql = sql[len(token):]
		switch token {
		case "(":
			depth++
		case ")":
			depth--
		}
		if depth == 0 {
			tokens = append(tokens, Fold(token))
		}
	}
	return tokens
}

func termName(term []string) string {
	if len(term) == 0 {
		return ""
	}
	last := term[len(term)-1]
	rest := term[:len(term)-1]
	_, name, _ := nextToken(last)
	switch {
	case len(rest) > 0 && rest[len(rest)-1] == "as":
		return name
	case isDigit(last[0]) || slices.Contains(endsExpression, last):
		return ""
	case len(rest) == 0 && last[0] == '\'':
		return "" // a string
	case len(rest) == 0, len(rest) == 2 && rest[1] == ".":
		return name
	}
	// An alias without AS follows a whole expression.
	before := rest[len(rest)-1]
	endsOperand := before == ")" || len(before) > 1 || inWord(before[0])
	if !endsOperand || slices.Contains(beforeOperand, before) {
		return ""
	}
	return name
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
