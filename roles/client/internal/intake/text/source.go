// Package text turns a file's bytes into UTF-8 with LF line endings, as often
// as its reader needs to go through them.
package text

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"privapprox/protocol"
)

// inMemory is how much of a pipe is kept without a temporary file.
const inMemory = 1 << 16

// Source is input that can be read again from its start.
type Source struct {
	// Encoding and Gzip are set by Open. Assumed says that nothing declared the code page.
	Encoding      string
	Gzip, Assumed bool

	declared encoding.Encoding
	kept     io.ReaderAt
	from, to int64
	rest     io.Reader // what is not in spool yet
	spool    *os.File
}

// New wraps in. The encoding may be "", and yields to a byte-order mark.
func New(in io.Reader, encodingName string) (s *Source, err error) {
	s = &Source{}
	if encodingName != "" {
		if s.declared, err = htmlindex.Get(encodingName); err != nil {
			page, ok := map[string]encoding.Encoding{"cp437": charmap.CodePage437, "cp850": charmap.CodePage850,
				"latin-1": charmap.Windows1252}[strings.ToLower(encodingName)]
			s.declared = page
			if !ok {
				return nil, protocol.Invalidf("unknown --encoding %q; "+
					"use one such as utf-8, utf-16le, windows-1252 or shift_jis", encodingName)
			}
		}
		s.Encoding = strings.ToLower(encodingName)
	}
	if file, ok := in.(*os.File); ok {
		// The size is taken once, so that a growing file reads the same each time.
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			s.kept = file
			s.to = info.Size()
			s.from, err = file.Seek(0, io.SeekCurrent)
			return s, err
		}
	}
	head, err := io.ReadAll(io.LimitReader(in, inMemory))
	if err != nil || len(head) < inMemory {
		s.kept = bytes.NewReader(head)
		s.to = int64(len(head))
		return s, err
	}
	if s.spool, err = os.CreateTemp("", "privapprox-import-"); err != nil {
		return nil, fmt.Errorf("piped input needs a temporary file; set TMPDIR: %w", err)
	}
	// Without a name, the readings cannot outlast a crash. Windows refuses; Close tries again.
	_ = os.Remove(s.spool.Name())
	s.kept = s.spool
	s.rest = io.TeeReader(io.MultiReader(bytes.NewReader(head), in), s.spool)
	return s, nil
}

// Close drops the copy of piped input.
func (s *Source) Close() {
	if s.spool != nil {
		s.spool.Close()
		_ = os.Remove(s.spool.Name())
	}
}

// Open starts from the beginning, and ends any earlier reader. If reading
// fails with ErrRestart, the next Open decodes differently.
func (s *Source) Open() (_ io.Reader, err error) {
	if s.spool != nil {
		if s.to, err = s.spool.Seek(0, io.SeekCurrent); err != nil {
			return nil, err
		}
	}
	var raw io.Reader = io.NewSectionReader(s.kept, s.from, s.to-s.from)
	if s.rest != nil {
		raw = io.MultiReader(raw, s.rest)
	}
	packed := &counter{Reader: raw}
	in := bufio.NewReaderSize(packed, inMemory)
	head, _ := in.Peek(512) // a failure comes again with the first read
	if s.Gzip = bytes.HasPrefix(head, []byte{0x1f, 0x8b}); s.Gzip {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, damaged(err)
		}
		in = bufio.NewReaderSize(&expansion{packed, counter{Reader: gzipReader{unzipped}}}, inMemory)
		head, _ = in.Peek(512)
	}
	if bytes.HasPrefix(head, []byte("PK\x03\x04")) {
		return nil, protocol.Invalidf("this is a zip archive or a workbook; unpack it, or save the sheet as CSV")
	}
	var decoded io.Reader = in
	decoding, marked := s.detect(head)
	if decoding != nil && decoding != unicode.UTF8 {
		decoded = transform.NewReader(in, decoding.NewDecoder())
	} else if bytes.HasPrefix(head, []byte("\uFEFF")) {
		_, _ = in.Discard(3)
	}
	return newCleaner(decoded, s, marked), nil
}

// detect returns nil for UTF-8, and whether the encoding is known.
func (s *Source) detect(head []byte) (encoding.Encoding, bool) {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	// Without a mark, UTF-16 shows by the zero in each digit and Latin letter.
	unmarked := func(side int) bool {
		return s.declared == nil && zeros[side] > len(head)/4 && zeros[1-side] <= len(head)/16
	}
	switch {
	case bytes.HasPrefix(head, []byte("\uFEFF")):
		s.Encoding = "utf-8"
		return nil, true
	case bytes.HasPrefix(head, []byte{0xff, 0xfe}) || unmarked(1):
		s.Encoding = "utf-16le"
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), true
	case bytes.HasPrefix(head, []byte{0xfe, 0xff}) || unmarked(0):
		s.Encoding = "utf-16be"
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM), true
	case s.Assumed:
		s.Encoding = "windows-1252"
	case s.declared == nil:
		s.Encoding = "utf-8"
	}
	return s.declared, s.declared != nil
}

type gzipReader struct{ io.Reader }

func (g gzipReader) Read(p []byte) (int, error) {
	n, err := g.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = damaged(err)
	}
	return n, err
}

func damaged(err error) error {
	return protocol.Invalidf("the gzip data is damaged or cut short (%s); fetch the file again", err.Error())
}
