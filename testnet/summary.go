package testnet

import (
	"math"

	"privapprox/protocol/estimate"
)

func (s *Summary) add(window *estimate.Window) {
	s.Windows++
	s.Privacy = window.Privacy
	for _, bucket := range window.Buckets {
		s.addCount(bucket.Count, bucket.CountError, bucket.Truth)
	}
	s.addNumbers(window.Numbers)
	for _, group := range window.Groups {
		s.addCount(group.Count, group.CountError, group.Truth)
		for _, bucket := range group.Buckets {
			s.addCount(bucket.Count, bucket.CountError, bucket.Truth)
		}
		s.addNumbers(group.Numbers)
	}
}

func (s *Summary) addCount(count, halfWidth float64, truth *int64) {
	if truth != nil {
		s.addInterval(math.Abs(count-float64(*truth)) <= halfWidth)
	}
}

func (s *Summary) addNumbers(numbers estimate.Numbers) {
	for _, f := range []*estimate.Figure{numbers.Mean, numbers.Total} {
		if f != nil && f.Value != nil && f.Truth != nil {
			s.addInterval(math.Abs(*f.Value-*f.Truth) <= *f.Error)
		}
	}
	for _, q := range numbers.Quantiles {
		if q.Value != nil && q.Truth != nil {
			s.addInterval(*q.Low <= *q.Truth && *q.Truth <= *q.High)
		}
	}
}

func (s *Summary) addInterval(held bool) {
	s.Intervals++
	if held {
		s.Held++
	}
}
