package spool

import (
	"io"
	"os"
)

// These methods are for a caller that uses a spool's intake, and seals by itself.

// Sibling opens a spool in another folder. The two share one cap.
func (s *Spool) Sibling(folder string) (*Spool, error) {
	return openFolder(folder, s.limit, s.used, s.lost)
}

// Limit is the cap, in bytes.
func (s *Spool) Limit() int64 { return s.limit }

// Reserve counts the caller's own files against the cap, or returns ErrFull.
func (s *Spool) Reserve(bytes int64) error {
	if s.used.Add(bytes) > s.limit && bytes > 0 {
		s.used.Add(-bytes)
		return ErrFull
	}
	return nil
}

// Count is Reserve for what is on disk already, or with a negative size, no more.
func (s *Spool) Count(bytes int64) { s.used.Add(bytes) }

// Held returns how many records each epoch holds.
func (s *Spool) Held() map[Key]int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	held := make(map[Key]int64)
	for key, e := range s.epochs {
		held[key] = (e.size - epochOverhead) / int64(e.header.recordSize)
	}
	return held
}

// Read ends an epoch's intake, and hands its records to read in no particular
// order. It does not call read for an epoch that is not held.
func (s *Spool) Read(key Key, read func(records *io.SectionReader) error) error {
	if s.endIntake(key) == nil {
		return nil
	}
	file, err := os.Open(s.path(key, sharesSuffix))
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return read(io.NewSectionReader(file, 0, info.Size()))
}

// Drop deletes an epoch. No Accept for it may be under way.
func (s *Spool) Drop(key Key) error {
	e := s.endIntake(key)
	if e == nil {
		return nil
	}
	if err := s.remove(key, slotsSuffix, sharesSuffix); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.grow(e, -e.size)
	delete(s.epochs, key)
	return nil
}
