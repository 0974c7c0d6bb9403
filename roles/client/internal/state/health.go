package state

import (
	"cmp"
	"path/filepath"

	"privapprox/roles/internal/disk"
)

// Problem returns why the database in a folder could not record an epoch now.
func (s *State) Problem(dir string) error {
	return cmp.Or(disk.Check(dir), disk.Present(filepath.Join(dir, fileName)))
}
