package sandbox

import (
	"database/sql/driver"
	"strings"
	"time"
)

// StepTime is the processor time that is set aside for one step.
const StepTime = 100 * time.Nanosecond

// An Allowance is the work that the SQL may do for one device.
type Allowance struct {
	// Time is processor time.
	Time time.Duration
	// Steps, unless it is zero, pays for the rows and the SQL. What a device is
	// charged depends on those alone. The clock then stops only a run whose steps
	// take far longer than they are priced at.
	Steps int64
}

// Counted returns the allowance that fits in limit.
func Counted(limit time.Duration) Allowance {
	return Allowance{Time: limit, Steps: max(int64(limit/StepTime), 1)}
}

// What work costs, in steps, beside SQLite's own. guard.c has the prices of memory and of metered functions.
const (
	rowSteps            = 5  // to load a row
	rowBytesPerStep     = 16 // and its packed bytes
	callSteps           = 60 // to pass between SQLite and Go
	patternPairsPerStep = 4  // of a pattern's instruction and a text's byte
	compileSteps        = 10 // for each byte of a REGEXP pattern, and each instruction
	foldingSteps        = 2  // for each unit of query.PatternCost
	jsonSteps           = 32 // for each call of a JSON function in the program
	functionSteps       = 4  // and of another
)

// A step can copy, compare or convert a whole text, so its price follows the
// longest that the run may hold. A run starts under the least limit that its rows
// fit, and starts again under the next if it builds something longer.
const (
	shortestLength = MaxRowBytes >> 8
	lengthFactor   = 4
)

// instructionSteps prices an instruction for the pass that is paid before a run. The
// clock is read only at a jump, an allocation or a metered call, so that pass must not be underpriced.
func instructionSteps(opcode, operand driver.Value) int {
	name, _ := operand.(string)
	switch {
	case opcode != "Function" && opcode != "AggStep":
		return 1
	case strings.HasPrefix(name, "json") || strings.HasPrefix(name, "->"):
		return jsonSteps
	}
	return functionSteps
}

func stepPrice(length int) int { return 1 + length/512 }
