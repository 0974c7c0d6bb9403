package state

import "privapprox/roles/internal/sqlitefile"

// Scrub leaves no copy on disk of a discarded parcel, whose shares XOR to its answers.
func (s *State) Scrub() error { return sqlitefile.Scrub(s.db) }
