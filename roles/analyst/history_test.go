package analyst

import (
	"strings"
	"testing"

	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
)

func TestAnUnfoldedAnswerToAFoldAsksForAnUpgrade(t *testing.T) {
	byHour := &wire.History{By: estimate.ByHour}
	if err := checkFolded(byHour, &estimate.Window{}); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a window without a profile gave %v", err)
	}
	for _, err := range []error{
		checkFolded(byHour, &estimate.Window{Profile: &estimate.Profile{}}),
		checkFolded(byHour, nil),
		checkFolded(&wire.History{}, &estimate.Window{}),
	} {
		if err != nil {
			t.Error(err)
		}
	}
}
