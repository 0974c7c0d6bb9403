package dataset

import (
	"math"
	"slices"

	"privapprox/protocol/estimate"
)

// numbers sums clipped values, which are not rounded.
type numbers struct {
	count  int64
	sum    float64
	values []float64 // kept only for quantiles
}

func (n *numbers) add(value float64, keep bool) {
	n.count++
	n.sum += value
	if keep {
		n.values = append(n.values, value)
	}
}

func (n *numbers) merge(other numbers) {
	n.count += other.count
	n.sum += other.sum
	n.values = append(n.values, other.values...)
}

// annotate leaves a mean or a quantile of no values without a truth. The
// quantile q is the least value that has a part q of the values at or below it.
func (n *numbers) annotate(figures *estimate.Numbers) {
	if figures.Total != nil {
		figures.Total.Truth = new(n.sum)
	}
	if n.count == 0 {
		return
	}
	if figures.Mean != nil {
		figures.Mean.Truth = new(n.sum / float64(n.count))
	}
	slices.Sort(n.values)
	for i, quantile := range figures.Quantiles {
		rank := math.Ceil(quantile.Q*float64(n.count) - 1e-9) // 0.07·100 is a little over 7
		figures.Quantiles[i].Truth = new(n.values[max(int(rank), 1)-1])
	}
}
