package main

import (
	"bytes"
	"fmt"
	"strconv"
)

const headlineHeader = "| Scenario | Contender | Reads a second | p99 | p99.9 | Queries | For 1,000 reads | Stale over 1 s | Stalest | Writers died |\n" +
	"|---|---|--:|--:|--:|--:|--:|--:|--:|--:|"

func (o *outcome) rate() float64 { return float64(o.reads) / o.took.Seconds() }

// queryRate is what compares contenders, since a faster one does more of everything in its window.
func (o *outcome) queryRate() float64 { return 1000 * float64(o.queries) / float64(o.reads) }

func (o *outcome) cells() []string {
	queries, died := grouped(o.queries), ""
	if o.overhead > 0 {
		queries += fmt.Sprintf(" (%s for following)", grouped(o.overhead))
	}
	if o.scenario.dieEvery > 0 {
		died = grouped(o.died)
	}
	return []string{
		o.scenario.title, o.strategy.title, formatRate(o.rate()), formatNanos(float64(o.quantile(0.99))), formatNanos(float64(o.quantile(0.999))),
		queries, formatQueryRate(o.queryRate()), grouped(o.stale), grouped(o.stalest.Milliseconds()) + " ms", died,
	}
}

func formatRate(v float64) string { return grouped(int64(v/1000+0.5)) + " k" }

func formatQueryRate(v float64) string {
	if v >= 100 {
		return grouped(int64(v + 0.5))
	}
	return fmt.Sprintf("%.1f", v)
}

func grouped(n int64) string {
	if n < 1000 {
		return strconv.FormatInt(n, 10)
	}
	return fmt.Sprintf("%s,%03d", grouped(n/1000), n%1000)
}

// headlineChart has a panel for each scenario, in two columns. A panel's bars
// start at zero, and its longest fills it.
func headlineChart(results [][]outcome) []byte {
	const panelWidth, labels, longest, step, top = 490, 165, 150, 19, 40
	down := (len(results) + 1) / 2
	panelHeight := 44 + step*len(results[0])
	var svg bytes.Buffer
	text := func(x, y int, attributes, s string) {
		fmt.Fprintf(&svg, `<text x="%d" y="%d" %s>%s</text>`+"\n", x, y, attributes, s)
	}
	const right, grey = `text-anchor="end"`, ` fill="#666"`
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="11" fill="#111">`+"\n", 2*panelWidth, top+down*panelHeight)
	fmt.Fprint(&svg, `<rect width="100%" height="100%" fill="#fff"/>`+"\n")
	text(12, 22, `font-size="13"`, "Four instances in front of PostgreSQL read 100,000 rows in Zipf order. Each panel has its own scale.")
	for n, outcomes := range results {
		x, y := n/down*panelWidth, top+n%down*panelHeight+12
		text(x+12, y, `font-size="12" font-weight="bold"`, outcomes[0].scenario.title)
		text(x+labels+6, y+15, grey, "reads a second")
		text(x+410, y+3, right+grey, "queries for")
		text(x+410, y+15, right+grey, "1,000 reads")
		text(x+474, y+3, right+grey, "stale")
		text(x+474, y+15, right+grey, "over 1 s")
		var fastest float64
		for i := range outcomes {
			fastest = max(fastest, outcomes[i].rate())
		}
		for i := range outcomes {
			o, y := &outcomes[i], y+32+i*step
			width, colour, stale := longest*o.rate()/fastest, "#9aa5ad", right
			if o.strategy.ours {
				colour = "#2a7f62"
			}
			if o.stale > 0 {
				stale += ` fill="#c0392b" font-weight="bold"`
			}
			text(x+labels, y, right, o.strategy.title)
			fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%.1f" height="14" fill="%s"/>`+"\n", x+labels+6, y-11, width, colour)
			text(x+labels+10+int(width), y, "", formatRate(o.rate()))
			text(x+410, y, right, formatQueryRate(o.queryRate()))
			text(x+474, y, stale, grouped(o.stale))
		}
	}
	return append(svg.Bytes(), "</svg>\n"...)
}
