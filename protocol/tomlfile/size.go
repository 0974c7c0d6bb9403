package tomlfile

import (
	"bytes"
	"fmt"

	"github.com/pelletier/go-toml/v2/unstable"
)

const (
	// maxKeys is well above a query's 1,024 buckets of three keys each. The
	// library compares each key with all before it.
	maxKeys      = 8000
	maxItems     = 100_000 // in all lists together
	maxNameBytes = 1024    // in one part of a key
)

// size counts what a document holds.
type size struct{ keys, items, longestName int }

// checkSize refuses, in linear time, a document that would be slow to decode.
// It leaves mistakes of syntax to the decoder, which stops at the same place.
func (f *File) checkSize(text []byte) error {
	var parser unstable.Parser
	var s size
	for parser.Reset(text); parser.NextExpression(); {
		s.add(parser.Expression())
		if excess := s.excess(); excess != "" {
			key := parser.Expression().Key()
			key.Next()
			line := 1 + bytes.Count(text[:key.Node().Raw.Offset], []byte("\n"))
			return &Error{File: f.name, Line: line, Message: excess + ", which is the limit; check that the file is the right one"}
		}
	}
	return nil
}

func (s *size) add(node *unstable.Node) {
	if node.Kind == unstable.Key {
		s.keys++
		s.longestName = max(s.longestName, len(node.Data))
	}
	for children := node.Children(); children.Next(); {
		if node.Kind == unstable.Array {
			s.items++
		}
		s.add(children.Node())
	}
}

func (s *size) excess() string {
	switch {
	case s.keys > maxKeys:
		return fmt.Sprintf("there are more than %d keys", maxKeys)
	case s.items > maxItems:
		return fmt.Sprintf("the lists have more than %d items", maxItems)
	case s.longestName > maxNameBytes:
		return fmt.Sprintf("a key is longer than %d bytes", maxNameBytes)
	}
	return ""
}
