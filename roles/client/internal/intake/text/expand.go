package text

import (
	"io"

	"privapprox/protocol"
)

// Compressed input may expand to freeBytes, and beyond that to maxRatio times
// its own size. So the work of an import stays in proportion to the file.
// Deflate reaches about 1,000 on one repeated byte.
const (
	freeBytes = 16 << 20
	maxRatio  = 250
)

// A counter counts the bytes read through it.
type counter struct {
	io.Reader
	bytes int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.bytes += int64(n)
	return n, err
}

// An expansion reads from a decompressor until that outgrows its input.
type expansion struct {
	packed   *counter
	unpacked counter
}

func (e *expansion) Read(p []byte) (int, error) {
	if e.unpacked.bytes > max(freeBytes, maxRatio*e.packed.bytes) {
		return 0, protocol.Invalidf("it expands to more than %d times its size, which is the limit; "+
			"if it does hold readings, unpack it first", maxRatio)
	}
	return e.unpacked.Read(p)
}
