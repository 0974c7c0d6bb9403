package display

import (
	"fmt"
	"os"
	"unicode"
	"unicode/utf8"
)

// Output is standard output or standard error. Whatever a file or a peer put in
// the text, no character that a terminal acts on gets through, except the
// newline and the tab. The others are spelled as in JSON, so JSON keeps its meaning.
type Output struct{ file *os.File }

// NewOutput returns an Output that writes to file.
func NewOutput(file *os.File) Output { return Output{file} }

// Write takes whole characters.
func (o Output) Write(text []byte) (int, error) {
	safe := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if r != '\n' && r != '\t' && unicode.In(r, unicode.Cc, unicode.Bidi_Control) {
			safe = fmt.Appendf(safe, `\u%04x`, r)
		} else {
			safe = utf8.AppendRune(safe, r)
		}
	}
	if _, err := o.file.Write(safe); err != nil {
		return 0, err
	}
	return len(text), nil
}
