package main

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"math"
	"strings"
)

// unit formats a figure, and says whether more of it is better.
type unit struct {
	format func(float64) string
	rate   bool
}

var (
	duration  = unit{format: formatNanos}
	perSecond = unit{func(v float64) string { return fmt.Sprintf("%.0f k/s", v/1000) }, true}
)

func formatNanos(ns float64) string {
	switch {
	case ns < 1e3:
		return fmt.Sprintf("%.0f ns", ns)
	case ns < 1e4:
		return fmt.Sprintf("%.1f µs", ns/1e3)
	case ns < 1e6:
		return fmt.Sprintf("%.0f µs", ns/1e3)
	}
	return fmt.Sprintf("%.1f ms", ns/1e6)
}

// row compares knell with a peer. goal bounds their ratio, and is zero for none.
type row struct {
	work, peer   string
	unit         unit
	ours, theirs float64
	goal         float64
}

// speed is how many times faster than the peer a ratio makes knell.
func (r row) speed(ratio float64) float64 {
	if r.unit.rate {
		return ratio
	}
	return 1 / ratio
}

func (r row) met() bool { return r.goal == 0 || r.speed(r.ours/r.theirs) >= r.speed(r.goal) }

// report prints Markdown tables, a line at a time.
type report struct {
	out io.Writer
	// header is that of the table being printed.
	header string
	rows   []row
}

const ratiosHeader = "| Work | knell | Compared with | Its figure | Ratio | Goal |\n|---|--:|---|--:|--:|---|"

// print adds a line to the table with this header, and starts that table if need be.
func (p *report) print(header string, cells ...string) {
	if header != p.header {
		if p.header != "" {
			fmt.Fprintln(p.out)
		}
		p.header = header
		fmt.Fprintln(p.out, header)
	}
	fmt.Fprintln(p.out, "|", strings.Join(cells, " | "), "|")
}

func (p *report) add(r row) {
	p.rows = append(p.rows, r)
	var goal string
	if r.goal != 0 {
		goal = verdict(r.unit.rate, fmt.Sprint(r.goal), r.met())
	}
	p.print(ratiosHeader, r.work, r.unit.format(r.ours), r.peer, r.unit.format(r.theirs), fmt.Sprintf("%.2f", r.ours/r.theirs), goal)
}

// count adds a figure that has no peer. A negative limit is none.
func (p *report) count(work string, value float64, of string, limit float64) {
	var goal string
	if limit >= 0 {
		goal = verdict(false, fmt.Sprint(limit), value <= limit)
	}
	p.print(ratiosHeader, work, fmt.Sprint(math.Round(value*10)/10, " ", of), "", "", "", goal)
}

func verdict(atLeast bool, bound string, met bool) string {
	sign, result := "≤", "**missed**"
	if atLeast {
		sign = "≥"
	}
	if met {
		result = "met"
	}
	return fmt.Sprintf("%s %s: %s", sign, bound, result)
}

// chart draws the rows that have a goal, on a logarithmic scale of speed.
func (p *report) chart() []byte {
	const width, even, perDoubling, step, top = 1080, 640, 60, 22, 54
	x := func(speed float64) float64 { return even + perDoubling*min(max(math.Log2(speed), -2), 4.6) }
	var body bytes.Buffer
	y := top
	for _, r := range p.rows {
		if r.goal == 0 {
			continue
		}
		speed, colour := r.speed(r.ours/r.theirs), "#2a7f62"
		if !r.met() {
			colour = "#c0392b"
		}
		fmt.Fprintf(&body, `<text x="510" y="%d" text-anchor="end">%s</text>`+"\n", y+12, html.EscapeString(r.work+" / "+r.peer))
		fmt.Fprintf(&body, `<rect x="%.1f" y="%d" width="%.1f" height="15" fill="%s"/>`+"\n", min(x(speed), even), y, math.Abs(x(speed)-even), colour)
		fmt.Fprintf(&body, `<path d="M%.1f %dv19" stroke="#111" stroke-width="2"/>`+"\n", x(r.speed(r.goal)), y-2)
		fmt.Fprintf(&body, `<text x="%.1f" y="%d">%.2f×</text>`+"\n", max(x(speed), x(r.speed(r.goal)), even)+6, y+12, speed)
		y += step
	}
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="-100 0 %[1]d %[2]d" font-family="sans-serif" font-size="11" fill="#111">`+"\n", width, y+12)
	fmt.Fprint(&svg, `<rect x="-100" width="100%" height="100%" fill="#fff"/>`+"\n")
	fmt.Fprint(&svg, `<text x="12" y="20" font-size="13">knell's speed as a multiple of what it is compared with. A black mark is the goal; red bars miss it.</text>`+"\n")
	for speed := 0.25; speed <= 16; speed *= 2 {
		fmt.Fprintf(&svg, `<path d="M%.1f %dV%d" stroke="#ccc"/><text x="%.1f" y="%d" text-anchor="middle">%v×</text>`+"\n", x(speed), top-6, y, x(speed), top-10, speed)
	}
	return fmt.Appendf(svg.Bytes(), "%s</svg>\n", &body)
}
