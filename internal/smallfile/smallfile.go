// Package smallfile reads the files that people name or edit, where a wrong
// path may lead to a huge file or an endless device.
package smallfile

import (
	"io"
	"os"

	"privapprox/protocol"
)

const maxBytes = 1 << 20

// Read is os.ReadFile for at most 1 MiB. A longer file's error matches protocol.ErrInvalid.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxBytes+1))
	if len(data) > maxBytes {
		return nil, protocol.Invalidf("%s: the file is larger than the limit of 1 MiB; check that it is the right one", path)
	}
	return data, err
}
