package query

import (
	"time"

	"privapprox/protocol"
)

// The limits of a query. Every node applies them to what it receives, so they
// are part of the protocol.
const (
	maxNameBytes  = 64
	maxSQLBytes   = 8 << 10
	maxBuckets    = 1024
	maxLabelRunes = 80
	maxMatchBytes = 256
	maxStrata     = 64
	// maxEncodedBytes leaves room for the envelope in a signed query's 128 KiB.
	maxEncodedBytes = 120 << 10

	// Sizes of compiled regular expressions, which bound a device's work per character.
	maxProgram     = 1000
	maxAllPrograms = 20_000
	// maxParseCost is for all of them together, in the unit of pattern.ParseCost.
	maxParseCost = 5_000_000

	day             = protocol.Duration(24 * time.Hour)
	minEvery        = protocol.Duration(time.Second)
	maxEvery        = 31 * day
	maxSpan         = 3660 * day // window, lookback, duration and latency
	minLatency      = protocol.Duration(time.Second)
	maxWindowEpochs = 100_000

	maxDevices = 1_000_000_000_000

	// Beyond these, probabilities over 2³² can no longer express what was asked.
	minEpsilon     = 0.01
	maxEpsilon     = 20
	minProbability = 0.000001
	maxProbability = 0.999999
)
