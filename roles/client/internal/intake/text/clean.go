package text

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"privapprox/roles/client/internal/intake/record"
)

// ErrRestart says that the input is not UTF-8 after all, so what was read so far is void.
var ErrRestart = errors.New("the text is not UTF-8")

// A cleaner checks every byte's encoding, and turns CR and CRLF into LF.
type cleaner struct {
	in     *bufio.Reader
	source *Source
	// unicode is set once the text is known to be UTF-8.
	unicode, afterCR bool
	line             int64
	buffer, ready    []byte
	err              error
}

func newCleaner(in io.Reader, source *Source, known bool) *cleaner {
	return &cleaner{in: bufio.NewReaderSize(in, inMemory), source: source, unicode: known, line: 1}
}

func (c *cleaner) Read(p []byte) (int, error) {
	for len(c.ready) == 0 {
		if c.err != nil {
			return 0, c.err
		}
		c.err = c.fill()
	}
	n := copy(p, c.ready)
	c.ready = c.ready[n:]
	return n, nil
}

func (c *cleaner) fill() error {
	chunk, end := c.in.Peek(inMemory)
	out := c.buffer[:0]
	i := 0
	// A character may straddle the chunk's end.
	for i < len(chunk) && (end != nil || i <= len(chunk)-utf8.UTFMax) {
		start := i
		for i < len(chunk) && chunk[i] < utf8.RuneSelf && chunk[i] != '\r' && chunk[i] != 0 {
			i++
		}
		if i > start {
			if c.afterCR && chunk[start] == '\n' {
				start++
			}
			out = append(out, chunk[start:i]...)
			c.afterCR = false
			continue
		}
		r, size := utf8.DecodeRune(chunk[i:])
		fault := ""
		switch invalid := r == utf8.RuneError && size == 1; {
		case r == 0:
			fault = "there is a NUL byte, so this is not text, or it is damaged"
		case r == '\r':
			r = '\n'
		case invalid && c.source.Assumed:
			r = charmap.Windows1252.DecodeByte(chunk[i])
		case invalid && !c.unicode:
			c.source.Assumed = true
			return ErrRestart
		case invalid || c.source.Assumed:
			fault = "the file is partly UTF-8 and partly not; name its code page with --encoding, or save it as UTF-8"
		default:
			c.unicode = true
		}
		if r == utf8.RuneError && fault == "" && c.source.Encoding != "utf-8" {
			fault = "the text is not " + c.source.Encoding + "; name its code page with --encoding"
		}
		if fault != "" {
			return &record.Error{Line: c.line + int64(bytes.Count(out, []byte{'\n'})), Message: fault}
		}
		out = utf8.AppendRune(out, r)
		c.afterCR = chunk[i] == '\r'
		i += size
	}
	c.line += int64(bytes.Count(out, []byte{'\n'}))
	c.buffer, c.ready = out, out
	_, _ = c.in.Discard(i)
	return end
}
