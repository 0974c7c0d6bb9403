// Package chart draws line charts as SVG. It leaves text to the viewer's fonts:
// a plotting module would embed its own in every client's binary.
package chart

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// Line has a value of 0 or more for each of a chart's X.
type Line struct {
	Name   string
	Y      []float64
	Dashed bool
}

// Chart has at least two X, in ascending order, each of which is a tick.
type Chart struct {
	Title, XLabel, YLabel string
	X                     []float64
	LogX                  bool
	Lines                 []Line
}

// The canvas, and the edges of the plot in it, in pixels.
const (
	width, height            = 720, 340
	left, right, top, bottom = 70.0, 500.0, 44.0, 284.0
)

// colours are Okabe and Ito's, which colour-blind readers can tell apart.
var colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"}

// SVG draws the chart. A dashed line has the colour of the line before it.
func (c Chart) SVG() []byte {
	var out bytes.Buffer
	text := func(x, y float64, attributes, words string) {
		fmt.Fprintf(&out, "<text x=\"%.1f\" y=\"%.1f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(words))
	}
	fmt.Fprintf(&out, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="12">`, width, height)
	fmt.Fprintf(&out, "\n<title>%s</title>\n<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n", html.EscapeString(c.Title))
	text(left, 24, `font-size="15" font-weight="bold"`, c.Title)
	text((left+right)/2, bottom+42, `text-anchor="middle"`, c.XLabel)
	text(-(top+bottom)/2, 18, `text-anchor="middle" transform="rotate(-90)"`, c.YLabel)

	step, steps := c.yTicks()
	y := func(value float64) float64 { return bottom - (bottom-top)*value/(step*float64(steps)) }
	for i := range steps + 1 {
		value := float64(i) * step
		fmt.Fprintf(&out, "<path d=\"M%g %.1fH%g\" stroke=\"#ddd\"/>\n", left, y(value), right)
		text(left-8, y(value)+4, `text-anchor="end"`, fmt.Sprintf("%.6g", value))
	}
	for _, value := range c.X {
		text(c.x(value), bottom+20, `text-anchor="middle"`, fmt.Sprintf("%.6g", value))
	}
	solid := 0
	for i, line := range c.Lines {
		dash := "5 4"
		if !line.Dashed || i == 0 {
			solid++
			dash = "none"
		}
		legend := top + 6 + 20*float64(i)
		fmt.Fprintf(&out, "<g fill=%q>\n", colours[(solid-1)%len(colours)])
		path := fmt.Sprintf("M%g %gh24", right+16, legend)
		move := "M"
		for j, value := range line.Y {
			path += fmt.Sprintf("%s%.1f %.1f", move, c.x(c.X[j]), y(value))
			move = "L"
			fmt.Fprintf(&out, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"3\"/>\n", c.x(c.X[j]), y(value))
		}
		fmt.Fprintf(&out, "<path d=%q fill=\"none\" stroke=%q stroke-width=\"2\" stroke-dasharray=%q/>\n</g>\n",
			path, colours[(solid-1)%len(colours)], dash)
		text(right+46, legend+4, `text-anchor="start"`, line.Name)
	}
	out.WriteString("</svg>\n")
	return out.Bytes()
}

func (c Chart) x(value float64) float64 {
	low, high := c.X[0], c.X[len(c.X)-1]
	if c.LogX {
		value, low, high = math.Log(value), math.Log(low), math.Log(high)
	}
	return left + (right-left)*(value-low)/(high-low)
}

// yTicks returns at most 6 round steps that reach from 0 to the highest value.
func (c Chart) yTicks() (step float64, steps int) {
	highest := 1e-9
	for _, line := range c.Lines {
		highest = max(highest, slices.Max(line.Y))
	}
	unit := math.Pow(10, math.Floor(math.Log10(highest/6)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step = factor * unit; highest <= 6*step {
			break
		}
	}
	return step, int(math.Ceil(highest / step))
}
