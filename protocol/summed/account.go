package summed

import "math"

// Delta is the δ at which every ε of a summed query is stated.
const Delta = 1e-6

// Pico is the ledger's units in one ρ.
const Pico = 1e12

// Epsilon returns the ε, at Delta, that ρ of zero-concentrated privacy gives.
// It is Corollary 13 of Canonne, Kamath and Steinke, "The Discrete Gaussian for
// Differential Privacy". Costs add up in ρ, not in this ε.
func Epsilon(rho float64) float64 {
	if rho <= 0 {
		return 0
	}
	// Every order α > 1 gives a true bound, so an inexact search errs on the safe side.
	at := func(logExcess float64) float64 {
		excess := math.Exp(logExcess) // α − 1
		alpha := 1 + excess
		return alpha*rho + (-math.Log(Delta)-math.Log(alpha))/excess + math.Log1p(-1/alpha)
	}
	low, high := -12.0, 20.0
	for range 60 {
		third := (high - low) / 3
		if at(low+third) < at(high-third) {
			high -= third
		} else {
			low += third
		}
	}
	return max(at(low), 0)
}

// Rho returns the most ρ whose Epsilon is within ε.
func Rho(epsilon float64) float64 {
	if !(epsilon > 0) {
		return 0
	}
	within, over := 0.0, epsilon+1
	for range 60 {
		if middle := (within + over) / 2; Epsilon(middle) <= epsilon {
			within = middle
		} else {
			over = middle
		}
	}
	return within
}

// PicoRho turns a cap on ε into the ledger's whole units of 10⁻¹² ρ, rounded down.
func PicoRho(epsilon float64) int64 {
	const most = 1e6 // keeps sums of charges within 64 bits
	return int64(Rho(min(epsilon, most)) * Pico)
}

// EpsilonOfPico is Epsilon for an amount in the ledger's units.
func EpsilonOfPico(picoRho int64) float64 { return Epsilon(float64(picoRho) / Pico) }
