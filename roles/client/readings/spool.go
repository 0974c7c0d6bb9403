package readings

import (
	"bufio"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"privapprox/roles/client/internal/sandbox"
)

// maxHeldBytes is how much of an epoch's rows a spool keeps in memory.
const maxHeldBytes = 24 << 20

// errSpool is trouble that only an epoch with many rows meets.
var errSpool = errors.New("cannot keep the epoch's rows in a temporary file; make room, or point TMPDIR elsewhere")

// A spool takes rows in any order of lists, and gives them back list by list.
// Whenever it holds too many, it writes every list's part, in order, as one section
// of a temporary file. The file has no name, and its key never leaves memory.
type spool struct {
	lists          []sandbox.Rows
	held, maxBytes int

	file     *os.File
	key      cipher.Block
	sections []*bufio.Reader
	taken    int // lists
}

func (s *spool) add(list int, row []byte) error {
	rows := &s.lists[list]
	s.held -= cap(rows.Packed)
	rows.Count++
	rows.Packed = append(rows.Packed, row...)
	if s.held += cap(rows.Packed); s.held <= s.maxBytes {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("%w: %w", errSpool, err)
	}
	return nil
}

func (s *spool) spill() error {
	if s.file == nil {
		if err := s.create(); err != nil {
			return err
		}
	}
	start, err := s.file.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	iv := make([]byte, aes.BlockSize)
	binary.BigEndian.PutUint64(iv, uint64(len(s.sections)))
	// The writer keeps its first error for Flush.
	w := bufio.NewWriterSize(cipher.StreamWriter{S: cipher.NewCTR(s.key, iv), W: s.file}, 64<<10)
	var size int64
	for _, rows := range s.lists {
		header := binary.AppendUvarint(w.AvailableBuffer(), uint64(rows.Count))
		header = binary.AppendUvarint(header, uint64(len(rows.Packed)))
		_, _ = w.Write(header)
		_, _ = w.Write(rows.Packed)
		size += int64(len(header) + len(rows.Packed))
	}
	section := cipher.StreamReader{S: cipher.NewCTR(s.key, iv), R: io.NewSectionReader(s.file, start, size)}
	s.sections = append(s.sections, bufio.NewReaderSize(section, 16<<10))
	clear(s.lists)
	s.held = 0
	return w.Flush()
}

func (s *spool) create() (err error) {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // never fails
	if s.key, err = aes.NewCipher(key); err != nil {
		return err
	}
	if s.file, err = os.CreateTemp("", "privapprox-rows-"); err != nil {
		return err
	}
	return os.Remove(s.file.Name())
}

// next replaces rows, whose memory it reuses, with the next list.
func (s *spool) next(rows *sandbox.Rows) error {
	*rows = sandbox.Rows{Packed: rows.Packed[:0]}
	for _, section := range s.sections {
		if err := readPart(section, rows); err != nil {
			return fmt.Errorf("%w: %w", errSpool, err)
		}
	}
	last := s.lists[s.taken]
	rows.Count += last.Count
	rows.Packed = append(rows.Packed, last.Packed...)
	s.taken++
	return nil
}

func readPart(section *bufio.Reader, rows *sandbox.Rows) error {
	count, err := binary.ReadUvarint(section)
	if err != nil {
		return err
	}
	size, err := binary.ReadUvarint(section)
	if err != nil {
		return err
	}
	before := len(rows.Packed)
	rows.Count += int(count)
	rows.Packed = slices.Grow(rows.Packed, int(size))[:before+int(size)]
	_, err = io.ReadFull(section, rows.Packed[before:])
	return err
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
	}
}
