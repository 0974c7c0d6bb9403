package analyst

import (
	"strings"
	"testing"

	"privapprox/protocol"
	"privapprox/protocol/wire"
)

func TestOnlyAnOldAggregatorsRefusalOfANewQueryAsksForAnUpgrade(t *testing.T) {
	for _, kind := range []protocol.Kind{protocol.KindQuery, protocol.KindExtendedQuery} {
		for _, upgraded := range []bool{false, true} {
			request := &wire.Request{Op: wire.OpSubmit, Query: protocol.Signed{1, byte(kind)}}
			err := replyError(request, &wire.Reply{Done: true, Invalid: true, Error: "refused", Extended: upgraded})
			if strings.Contains(err.Error(), "upgrade") != (kind == protocol.KindExtendedQuery && !upgraded) {
				t.Errorf("a %s, at an aggregator with extended = %v: %v", kind, upgraded, err)
			}
		}
	}
}
