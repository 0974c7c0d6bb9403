// Package search narrows down a number for the planner.
package search

// Minimize returns where in (low, high] a function with one valley is lowest.
func Minimize(low, high float64, f func(float64) float64) float64 {
	for range 45 {
		left, right := low+(high-low)/3, high-(high-low)/3
		if f(left) < f(right) {
			high = right
		} else {
			low = left
		}
	}
	return high
}

// Boundary narrows down where a condition that holds at yes stops holding on
// the way to no, and returns the last point at which it holds.
func Boundary(yes, no float64, holds func(float64) bool) float64 {
	for range 36 {
		if middle := (yes + no) / 2; holds(middle) {
			yes = middle
		} else {
			no = middle
		}
	}
	return yes
}
