package readings

import (
	"context"
	"errors"
	"fmt"

	"privapprox/roles/client/internal/sandbox"
)

// sieveFunction is what a scan's SQL calls sieve.admits.
const sieveFunction = "reading_admitted"

// A sieve keeps some devices' rows from a mapping's expressions, and notes whose row they are working on.
type sieve struct {
	closed  bool             // to every device
	faults  map[string]error // by device
	current *string
}

// admits gets NULL as a nil slice.
func (s *sieve) admits(device any) bool {
	id, named := device.(string)
	if !named || s.closed || s.faults[id] != nil {
		return false
	}
	s.current = &id
	return true
}

// scanSieved scans again after a mapping failed on a row, leaving out each device
// that it fails on. If it fails with every device left out, no device can be blamed.
func (s scanner) scanSieved(ctx context.Context, devices []string, allowance sandbox.Allowance, cause error) (*scan, error) {
	s.sieve = &sieve{closed: true, faults: map[string]error{}}
	if err := s.db.conn.RegisterFunc(sieveFunction, s.sieve.admits, false); err != nil {
		return nil, err
	}
	empty, err := s.scanOnce(ctx, devices, allowance)
	if err != nil {
		return nil, err
	}
	empty.close()
	s.sieve.closed = false
	for {
		s.sieve.current = nil
		found, err := s.scanOnce(ctx, devices, allowance)
		if err == nil {
			for i, id := range devices {
				if fault := s.sieve.faults[id]; fault != nil {
					found.tallies[i].excess = fault
				}
			}
			found.problem = fmt.Errorf(`%w; devices with such a row answer "no value"`, cause)
			return found, nil
		}
		if !errors.Is(err, sandbox.ErrRow) || s.sieve.current == nil {
			return nil, err
		}
		s.sieve.faults[*s.sieve.current] = err
	}
}
