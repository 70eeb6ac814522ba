// Line charts over the last minutes, in SVG.

const margin = { left: 52, right: 14, top: 8, bottom: 22 };
const second = 1000;

function draw(svg, tag, attributes, text = "") {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  svg.append(element);
}

// roundUp returns the next of 1, 2, 4, 6, 8, 10, 20 and so on, which all halve neatly.
function roundUp(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= n);
}

// chart draws a line for each of series, which map a sample to a number, or to
// NaN or undefined where it has none.
export function chart(svg, samples, { series, format, top, empty }) {
  const { width, height } = svg.getBoundingClientRect();
  const times = samples.map((sample) => Date.parse(sample.time));
  const lines = series.map((read) => samples.map((sample, i) => [times[i], read(sample)]).filter(([, v]) => Number.isFinite(v)));
  const values = lines.flat().map(([, v]) => v);
  const end = times.at(-1) ?? 0;
  const span = Math.max(60, 10 * Math.ceil((end - (times[0] ?? end)) / (10 * second)));
  top ??= roundUp(values.length ? Math.max(...values) : 1000);
  const x = (time) => width - margin.right - ((end - time) / (span * second)) * (width - margin.left - margin.right);
  const y = (value) => height - margin.bottom - (value / top) * (height - margin.top - margin.bottom);

  svg.replaceChildren();
  for (const value of [0, top / 2, top]) {
    draw(svg, "line", { x1: margin.left, x2: width - margin.right, y1: y(value), y2: y(value) });
    draw(svg, "text", { x: margin.left - 8, y: y(value) + 4, "text-anchor": "end" }, value ? format(value) : "0");
  }
  for (const ago of [span, span / 2, 0]) {
    draw(svg, "text", { x: x(end - ago * second), y: height - 4, "text-anchor": "middle" }, ago ? `${ago} s ago` : "now");
  }
  if (values.length === 0) {
    draw(svg, "text", { x: x(end - (span * second) / 2), y: y(top * 0.72), "text-anchor": "middle" }, empty);
    return;
  }
  for (const [i, points] of [...lines.entries()].reverse()) {
    // After a silence the line starts again, with a dot.
    const joined = (n) => n > 0 && points[n][0] - points[n - 1][0] <= 10 * second;
    const d = points.map(([time, value], n) => `${joined(n) ? "L" : "M"}${x(time).toFixed(1)} ${y(value).toFixed(1)}h0`).join("");
    draw(svg, "path", { d, class: i === 0 ? "first" : "second" });
  }
}
