package estimate

import "privapprox/protocol/query"

// Numbers are the figures of a query with a range. They describe the values as clipped to it.
type Numbers struct {
	// Mean is over the device-epochs that had a value, and Total is their sum.
	Mean      *Figure    `json:"mean,omitempty"`
	Total     *Figure    `json:"total,omitempty"`
	Quantiles []Quantile `json:"quantiles,omitzero"`
}

// Figure is an estimate with the half-width of its interval. Both are nil where the noise leaves it undefined.
type Figure struct {
	Value *float64 `json:"value"`
	Error *float64 `json:"error"`
	Truth *float64 `json:"truth,omitempty"` // set by the testnet alone
}

// Quantile is the value below which a part Q of the values lie, with its interval.
// All three are nil where the noise leaves it undefined.
type Quantile struct {
	Q     float64  `json:"q"`
	Value *float64 `json:"value"`
	Low   *float64 `json:"low"`
	High  *float64 `json:"high"`
	Truth *float64 `json:"truth,omitempty"` // set by the testnet alone
}

// Group is the part of a window that comes from one group's device-epochs with a value.
type Group struct {
	Label      string        `json:"label"`
	Count      float64       `json:"count"`
	CountError float64       `json:"count_error"`
	Truth      *int64        `json:"truth,omitempty"` // set by the testnet alone
	Buckets    []GroupBucket `json:"buckets,omitempty"`
	Numbers
}

// GroupBucket is a Bucket whose fraction is of its group, and nil where the noise leaves it undefined.
type GroupBucket struct {
	Label         string   `json:"label"`
	Count         float64  `json:"count"`
	CountError    float64  `json:"count_error"`
	Fraction      *float64 `json:"fraction"`
	FractionError *float64 `json:"fraction_error"`
	Truth         *int64   `json:"truth,omitempty"` // set by the testnet alone
}

// Profile marks a window that folds all of a range's epochs of one hour of the day, or one weekday.
type Profile struct {
	By       string `json:"by"` // ByHour or ByWeekday
	Timezone string `json:"timezone"`
	// Index is the hour from 0 to 23, or the day from 0 for Monday. Label is like "07:00" or "Monday".
	Index int    `json:"index"`
	Label string `json:"label"`
}

// The values of Profile.By.
const (
	ByHour    = "hour"
	ByWeekday = "weekday"
)

// Slot is Window for a Sum that should hold only so many of the range's epochs: those of one hour or weekday.
func (s *Sum) Slot(from, until query.Epoch, epochs int, slot Profile) Window {
	w := s.window(from, until, max(epochs, len(s.members)), nil)
	w.Profile = &slot
	return w
}
