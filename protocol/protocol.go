// Package protocol holds what every part of the PrivApprox protocol uses:
// the envelope of signed documents, the units that users write, and the mark
// that tells bad input from a failure.
//
// Nothing in or below this package touches a socket, a file or a clock, or
// starts a goroutine. Programs outside need only Duration, Size and ErrInvalid from it.
package protocol

import (
	"errors"
	"fmt"
)

// ErrInvalid matches, through errors.Is, every error that the caller can mend
// by changing its input.
var ErrInvalid = errors.New("invalid input")

// Invalidf is fmt.Errorf for an error that also matches ErrInvalid.
func Invalidf(format string, args ...any) error {
	return invalidError{fmt.Errorf(format, args...)}
}

type invalidError struct{ error }

func (e invalidError) Is(target error) bool { return target == ErrInvalid }
func (e invalidError) Unwrap() error        { return e.error }

// CheckVersion refuses a format that is newer than the newest this build reads.
func CheckVersion(what string, version, newest int) error {
	switch {
	case version > newest:
		return fmt.Errorf("%s has format version %d, but this privapprox reads up to version %d; upgrade privapprox", what, version, newest)
	case version < 1:
		return fmt.Errorf("%s has no valid format version; it is damaged, or was not written by privapprox", what)
	}
	return nil
}
