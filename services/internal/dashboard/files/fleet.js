// The tiles, the charts and the table of instances.

import { chart } from "./chart.js";
import { $, badge, bytes, count, h, micros, millis, none, percent, plural, visible } from "./dom.js";

const maxRows = 500;
const tones = { alive: "good", suspect: "warn", gone: "" };
const rank = (instance) => ["suspect", "alive", "gone"].indexOf(instance.state);

const sum = (items, read) => items.reduce((total, item) => total + read(item), 0);
const hits = (sample) => sample.l1_hits + sample.l2_hits;
const reads = (sample) => hits(sample) + sample.misses;

export function showFleet({ instances, history, partial }) {
  showTiles(instances, history);
  chart($("hit-chart"), history, {
    series: [(s) => hits(s) / reads(s), (s) => s.l1_hits / reads(s)],
    format: (share) => `${100 * share}%`,
    top: 1,
    empty: "No reads yet",
  });
  chart($("propagation-chart"), history, {
    series: [(s) => s.propagation_us, (s) => s.max_propagation_us],
    format: micros,
    empty: "No events have passed between instances yet",
  });
  $("instances").replaceChildren(...instances.toSorted((a, b) => rank(a) - rank(b)).slice(0, maxRows).map(row));
  const followers = instances.flatMap((i) => (i.followers ?? []).map((f) => followerRow(i, f))).slice(0, maxRows);
  $("followers").replaceChildren(...followers);
  $("followers-table").hidden = followers.length === 0;
  const cut = instances.length > maxRows ? `The first ${maxRows} of ${count(instances.length)}` : "";
  $("instances-note").textContent = partial ? "Some may not have been heard yet" : cut;
}

function tile(id, figure, note) {
  $(`tile-${id}`).textContent = figure;
  $(`tile-${id}-note`).textContent = note;
}

function showTiles(instances, history) {
  const inState = (state) => instances.filter((instance) => instance.state === state);
  const alive = inState("alive");
  const now = Date.parse(history.at(-1)?.time);
  const minute = history.filter((sample) => now - Date.parse(sample.time) < 60_000);
  const timed = minute.filter((sample) => sample.propagation_us);
  tile("alive", count(alive.length), `${inState("suspect").length} suspect, ${inState("gone").length} gone`);
  tile("hits", percent(sum(minute, hits) / sum(minute, reads)), `of ${plural(sum(minute, reads), "read")} in the last minute`);
  tile("propagation", timed.length ? micros(sum(timed, (s) => s.propagation_us) / timed.length) : none, "mean over the last minute");
  tile("entries", count(sum(alive, (i) => i.l1_entries)), `${bytes(sum(alive, (i) => i.l1_bytes))} across the fleet`);
}

function row(i) {
  const warning = (text) => (i.state === "gone" ? text : badge(text, "warn"));
  const figures = [
    i.lag > 0 ? warning(count(i.lag)) : "0",
    millis(i.lease_age_ms),
    i.propagation_us ? micros(i.propagation_us) : none,
    percent(i.hit_rate),
    count(i.l1_entries),
    bytes(i.l1_bytes),
    `${Math.round(i.silent_ms / 1000)} s ago`,
  ];
  return h("tr", i.state,
    h("td", "", visible(i.name), h("small", "", visible(i.id.slice(0, 8)))),
    h("td", "", badge(i.state, tones[i.state])),
    h("td", "", i.health === "healthy" ? i.health : warning(visible(i.health))),
    ...figures.map((figure) => h("td", "number", figure)));
}

function followerRow(i, f) {
  const clears = Object.entries(f.clears ?? {}).map(([cause, n]) => `${cause} ${count(n)}`);
  return h("tr", i.state,
    h("td", "", visible(f.source)),
    h("td", "", visible(i.name), h("small", "", visible(i.id.slice(0, 8)))),
    h("td", "", badge(visible(f.state), f.error ? "warn" : f.state === "active" ? "good" : ""), h("small", "", visible(f.error ?? ""))),
    ...[millis(f.lag_ms), f.position, count(Math.round(f.rows_per_second))].map((figure) => h("td", "number", figure)),
    h("td", "", visible(clears.join(", "))));
}
