package tomlfile

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
)

// normalize returns data as UTF-8 with LF line endings and no byte-order mark,
// so that a file means the same whichever editor saved it.
func (f *File) normalize(data []byte) ([]byte, error) {
	if order := utf16Order(data); order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text := []byte(string(utf16.Decode(units)))
		if len(data)%2 != 0 || bytes.IndexByte(text, 0) >= 0 {
			return nil, f.Errorf("", "the file is not text in UTF-8 or UTF-16; save it as UTF-8")
		}
		data = text
	}
	data = bytes.TrimLeft(data, "\ufeff")
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(data) {
		number++
		if !utf8.Valid(line) {
			return nil, &Error{File: f.name, Line: number, Message: "this line is not UTF-8 text; save the file as UTF-8"}
		}
	}
	return data, nil
}

// utf16Order returns nil unless data is UTF-16. Without a byte-order mark, the
// zero byte of the first character, which TOML makes ASCII, gives the order.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0:
		return binary.BigEndian
	}
	return nil
}

// syntaxHints are tried in order on the line that the parser refused.
var syntaxHints = []struct {
	line *regexp.Regexp
	hint string
}{
	{regexp.MustCompile(`[“”„‘’]`), `it has curly quotes; retype them as straight ones (")`},
	{regexp.MustCompile(`[\x{a0}\x{200b}\x{202f}\x{3000}\x{feff}]`), "it has a non-breaking or invisible space; retype the spaces"},
	{regexp.MustCompile(`^[^"']*=\s*-?\d+,\d`), "write numbers with a decimal point and no commas, such as 0.5 or 10000"},
	{regexp.MustCompile(`^[^"']*=\s*-?\.\d`), "write a zero before the point, such as 0.5"},
	{regexp.MustCompile(`^[^"']*=\s*(True|TRUE|False|FALSE)\b`), "write true or false in lower case"},
	{regexp.MustCompile(`"[^"]*\\[^"\\ntr]`), `a backslash between double quotes starts an escape; use single quotes, as in '\d+'`},
	{regexp.MustCompile(`^[^"']*=\s*[\d.]*[A-Za-z/][^"']*(#.*)?$`), `text, durations and sizes need quotes, such as "30m"`},
	{regexp.MustCompile(`^\s*[\w.-]+\s*:`), "write key = value, with an equals sign"},
	{regexp.MustCompile("^\\s*```"), "remove this Markdown fence"},
}

// strayByte is how the parser names the first byte of a longer character: as a
// Latin-1 letter that is not in the file.
var strayByte = regexp.MustCompile(`:? U\+00[C-F][0-9A-F] '.'`)

func (f *File) syntaxError(text []byte, err *toml.DecodeError) error {
	number, _ := err.Position()
	message := "not valid TOML: " + strayByte.ReplaceAllString(strings.TrimPrefix(err.Error(), "toml: "), "")
	lines := bytes.Split(text, []byte("\n"))
	if number >= 1 && number <= len(lines) && !strings.Contains(message, "already") {
		for _, h := range syntaxHints {
			if h.line.Match(lines[number-1]) {
				message += "; " + h.hint
				break
			}
		}
	}
	// The parser quotes the character at fault, which may be one that a terminal acts on.
	message = strings.Map(func(r rune) rune {
		if r < ' ' || r >= 0x7f && r < 0xa0 {
			return utf8.RuneError
		}
		return r
	}, message)
	return &Error{File: f.name, Line: number, Key: strings.Join(err.Key(), "."), Message: message}
}
