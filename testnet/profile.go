package testnet

import (
	"context"
	"errors"
	"time"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
)

// Profile folds all that Run has replayed into a window for each hour of the day or each weekday,
// with the truth filled in. By is estimate.ByHour or ByWeekday, and the default timezone is UTC.
func (t *Testnet) Profile(ctx context.Context, by, timezone string) ([]*estimate.Window, error) {
	r := t.replayed
	if r == nil {
		return nil, errors.New("the testnet has replayed nothing to fold; call Run first")
	}
	q := t.query.Query
	history := wire.History{From: q.Start(t.data.First), To: q.Start(t.data.Until), By: by, Timezone: timezone}
	var windows []*estimate.Window
	for window, err := range t.rig.Analyst.History(ctx, t.query.ID.String(), history) {
		if err != nil {
			return nil, err
		}
		windows = append(windows, window)
	}
	for _, window := range windows {
		if err := r.annotate(ctx, window); err != nil {
			return nil, err
		}
	}
	return windows, nil
}

// epochsOf lists the epochs of a window: all in its span, or those whose middle is in a profile's hour or weekday.
func epochsOf(q *query.Query, window *estimate.Window) ([]query.Epoch, error) {
	belongs := func(time.Time) bool { return true }
	if p := window.Profile; p != nil {
		zone, err := time.LoadLocation(p.Timezone)
		if err != nil {
			return nil, err
		}
		belongs = func(middle time.Time) bool {
			if p.By == estimate.ByHour {
				return middle.In(zone).Hour() == p.Index
			}
			return (int(middle.In(zone).Weekday())+6)%7 == p.Index
		}
	}
	var epochs []query.Epoch
	for epoch := q.EpochAt(window.Start); epoch < q.EpochAt(window.End); epoch++ {
		if belongs(q.Start(epoch).Add(q.Every.Std() / 2)) {
			epochs = append(epochs, epoch)
		}
	}
	return epochs, nil
}
