package durable

import (
	"io"
	"os"

	"privapprox/protocol"
)

const maxBytes = 1 << 20

// ReadSmall is os.ReadFile for at most 1 MiB: a path that a person names may lead to
// a huge file or an endless device. A longer file's error matches protocol.ErrInvalid.
func ReadSmall(path string) ([]byte, error) {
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
