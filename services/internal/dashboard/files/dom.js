// Elements and formats. Strings only ever become text nodes.

export const $ = (id) => document.getElementById(id);

export function h(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export const badge = (text, tone = "") => h("span", `badge ${tone}`, text);

export function notify(element, text, tone = "bad") {
  element.hidden = !text;
  element.className = `notice ${tone}`;
  element.textContent = text;
}

const escape = (c) => `\\u{${c.codePointAt(0).toString(16)}}`;

// visible spells out control and direction characters, which could pass one key off as another.
export const visible = (text) => text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, escape);

// name is a key or a tag that opens in the inspector when clicked.
export function name(by, text) {
  const button = h("button", by === "tag" ? "name second" : "name", visible(text));
  button.type = "button";
  button.title = `Inspect this ${by}`;
  button.onclick = () => document.dispatchEvent(new CustomEvent("inspect", { detail: { by, text } }));
  return button;
}

export const none = "–";
export const count = (n) => n.toLocaleString("en");
export const plural = (n, one, many = one + "s") => `${count(n)} ${n === 1 ? one : many}`;
export const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : none);
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

function scaled(n, units) {
  const [size, unit] = units.findLast(([size]) => n >= size) ?? units[0];
  const value = n / size;
  return `${value >= 100 ? Math.round(value) : Number(value.toPrecision(3))} ${unit}`;
}

export const bytes = (n) => scaled(n, [[1, "B"], [2 ** 10, "KiB"], [2 ** 20, "MiB"], [2 ** 30, "GiB"]]);
export const micros = (n) => scaled(n, [[1, "µs"], [1e3, "ms"], [1e6, "s"], [6e7, "min"], [36e8, "h"], [864e8, "d"]]);
export const millis = (n) => (n === 0 ? "0 ms" : micros(n * 1000));
