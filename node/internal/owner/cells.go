package owner

import (
	"cmp"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
)

// cellForProxy returns the cell named, which may be new, or else the only one.
func cellForProxy(m *fleet.Manifest, named string) (string, error) {
	switch cells := m.Cells(); {
	case named != "":
		return named, nil
	case len(cells) == 0:
		return fleet.DefaultCell, nil
	case len(cells) == 1:
		return cells[0], nil
	default:
		return "", protocol.Invalidf("the fleet has the cells %s; say with --cell which one the proxy joins, or name a new one",
			strings.Join(cells, ", "))
	}
}

// cellForClient returns the cell named or else, of those that can answer, the
// one with the fewest devices.
func (o *Owner) cellForClient(named string) (string, error) {
	m := o.Manifest()
	cells := m.Cells()
	if len(cells) == 0 {
		return cmp.Or(named, fleet.DefaultCell), nil
	}
	if named != "" {
		if !slices.Contains(cells, named) {
			return "", protocol.Invalidf(`there is no cell %q; the fleet has %s, and "privapprox fleet add --cell" makes one`,
				named, strings.Join(cells, ", "))
		}
		return named, nil
	}
	tooFew := func(cell string) bool { return fleet.Operators(m.Cell(cell)) < m.Shares }
	if ready := slices.DeleteFunc(slices.Clone(cells), tooFew); len(ready) > 0 {
		cells = ready
	}
	if len(cells) == 1 {
		return cells[0], nil
	}
	slots, err := o.register.SlotsByCell(m.Revoked)
	return slices.MinFunc(cells, func(a, b string) int { return cmp.Compare(slots[a], slots[b]) }), err
}

// checkStaysReady refuses a change that would silence a cell's clients. Of
// several cells, one that has no clients may be taken apart.
func (o *Owner) checkStaysReady(before, after *fleet.Manifest) error {
	cells := before.Cells()
	for _, cell := range cells {
		left := fleet.Operators(after.Cell(cell))
		wasReady := fleet.Operators(before.Cell(cell)) >= before.Shares
		// The default cell of a fleet that has no other comes back with the next proxy.
		vanishes := left == 0 && (len(cells) > 1 || cell != fleet.DefaultCell)
		if left >= after.Shares || !wasReady && !vanishes {
			continue
		}
		slots, err := o.register.SlotsByCell(after.Revoked)
		switch {
		case err != nil:
			return err
		case slots[cell] == 0 && (len(cells) > 1 || !wasReady):
			continue
		case !wasReady:
			return protocol.Invalidf("that is the last proxy of cell %q, which has clients; "+
				"add another with --cell first, or revoke them", cell)
		}
		way := "add a proxy of another operator first"
		if after.Shares > 2 {
			way += ", or choose fewer shares"
		}
		return protocol.Invalidf("an answer's %d shares go to as many different operators, and that would leave %d in cell %q; %s",
			after.Shares, left, cell, way)
	}
	return nil
}
