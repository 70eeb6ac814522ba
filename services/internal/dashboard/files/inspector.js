// The inspector of keys and tags.

import { get, request } from "./api.js";
import { $, badge, bytes, count, h, millis, name, none, plural, visible } from "./dom.js";

const previewBytes = 2048;
// The value comes whole, so a larger one is not fetched just to show its start.
const maxFetchBytes = 256 << 10;
const maxInputs = 40;
const tones = { live: "good", absent: "accent", stale: "warn", pending: "warn", unchecked: "warn", missing: "" };
const examples = { key: "product:42", tag: "brand:7", prefix: "product:", glob: "product:4?" };

let base;
// turn lets the last lookup win, whichever answers first.
let turn = 0;

export function resetInspector(namespacePath) {
  base = namespacePath;
  turn++;
  $("inspection").replaceChildren();
}

async function show(by, text, cursor) {
  const mine = ++turn;
  const parts = await (by === "key" ? describeKey(text) : listKeys(by, text, cursor))
    .catch((error) => [h("p", "notice bad", visible(error.message))]);
  if (mine === turn) $("inspection").replaceChildren(...parts);
}

$("inspect-by").onchange = () => ($("inspect-text").placeholder = examples[$("inspect-by").value]);
$("inspect").onsubmit = (event) => {
  event.preventDefault();
  show($("inspect-by").value, $("inspect-text").value);
};
document.addEventListener("inspect", ({ detail: { by, text } }) => {
  $("inspect-by").value = by;
  $("inspect-text").value = text;
  $("inspect").scrollIntoView({ block: "nearest" });
  show(by, text);
});

async function describeKey(key) {
  const { state, reason, entry, inputs, input } = await get(`${base}/inspect`, { key });
  const parts = [h("p", "", badge(state, tones[state] ?? "bad"), visible(reason))];
  if (!entry) return parts;
  const kind = [bytes(entry.size), entry.content_type, entry.typed && "written by a Go cache", entry.compressed && "compressed"];
  const facts = {
    Version: [entry.version],
    Value: [entry.absent ? none : kind.filter(Boolean).join(", ")],
    Tags: entry.tags?.map((tag) => name("tag", tag)) ?? [none],
    ...(state === "live" || state === "absent" ? { "Fresh for": [millis(entry.ttl_ms)] } : {}),
    ...(inputs ? { Inputs: listInputs(inputs) } : {}),
    ...(input?.name ? { [state === "stale" ? "Expired by" : "Killed by"]: [inputName(input.kind, input.name)] } : {}),
  };
  parts.push(h("dl", "", ...Object.entries(facts).flatMap(([term, value]) => [h("dt", "", term), h("dd", "names", ...value)])));
  if ((state === "live" || state === "stale") && !entry.absent && entry.size <= maxFetchBytes) parts.push(await preview(key));
  return parts;
}

const inputName = (kind, text) => (kind === "cache" ? badge(`cache ${visible(text)}`) : name(kind, text));

function listInputs({ keys = [], tags = [], caches = [] }) {
  return Object.entries({ key: keys, tag: tags, cache: caches }).flatMap(([kind, texts]) => [
    ...texts.slice(0, maxInputs).map((text) => inputName(kind, text)),
    texts.length > maxInputs ? h("span", "muted", `and ${plural(texts.length - maxInputs, `more ${kind}`)}`) : "",
  ]);
}

// preview uses a batch, since a browser rewrites paths that end in "." or "..".
async function preview(key) {
  const response = await request(`${base}/batch/get`, { method: "POST", body: JSON.stringify({ keys: [key], stale: true }) });
  const [{ value, value_base64, problem }] = (await response.json()).results;
  if (problem) return h("p", "muted", visible(problem.detail));
  const text = value ?? `base64: ${value_base64}`;
  return h("pre", "", text.slice(0, previewBytes).split(/\r?\n/).map(visible).join("\n"), text.length > previewBytes ? "…" : "");
}

async function listKeys(by, text, cursor = "") {
  const [page, total] = await Promise.all([
    get(`${base}/keys`, { [by]: text, limit: 50, cursor }),
    get(`${base}/count`, { [by]: text }),
  ]);
  const summary = `${total.partial || total.incomplete ? "At least " : ""}${plural(total.count, "live entry", "live entries")}, ${bytes(total.bytes)}.`;
  const dead = total.partial ? 0 : total.indexed - total.count;
  const parts = [h("p", "", summary, dead > 0 ? ` The tag's index lists ${count(dead)} more that died or lost the tag.` : "")];
  if (total.incomplete) parts[0].append(" The tag's index is incomplete, so some may be missing.");
  else if (by === "tag" && total.indexed === 0) parts[0].append(" The tag was invalidated, its entries expired, or it was never used.");
  if (page.entries.length > 0) {
    const head = h("tr", "", h("th", "", "Key"), h("th", "number", "Size"), h("th", "number", "Fresh for"));
    const rows = page.entries.map((e) => h("tr", "",
      h("td", "", name("key", e.key)),
      h("td", "number", e.absent ? "absent" : bytes(e.size)),
      h("td", "number", e.stale ? badge("stale", "warn") : millis(e.ttl_ms))));
    parts.push(h("div", "scroll", h("table", "", h("thead", "", head), h("tbody", "", ...rows))));
  }
  if (page.partial) {
    const next = h("button", "next", "Next page");
    next.onclick = () => show(by, text, page.cursor);
    parts.push(next);
  }
  return parts;
}
