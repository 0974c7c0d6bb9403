package estimate

import "privapprox/protocol/query"

// noteNoValue lists the likely causes if "no value" holds most devices for
// certain, and may hold 95% of them. Devices never say why themselves.
func (w *Window) noteNoValue(q *query.Query) {
	if w.NoValue == nil {
		return
	}
	share := w.NoValue.Fraction
	if q.Invert {
		share = 1 - share
	}
	if !(share-w.NoValue.FractionError > 0.5 && share+w.NoValue.FractionError >= 0.95) {
		return
	}
	misfit := "the result fits no bucket"
	if q.Range != nil {
		misfit = "the result is not a number"
	}
	w.remark(`Nearly every device had no value. Likely causes: ` +
		`the SQL names a table or column that devices lack (see "privapprox schema"); ` +
		`no reading falls in the epoch (set lookback, or a longer every); ` +
		`the SQL gives no row or NULL, or fails; or ` + misfit + `. On a device, "privapprox preview" shows which.`)
}
