// The table of caches, and the names that were invalidated most.

import { $, badge, count, h, micros, millis, name, none, percent, plural, visible } from "./dom.js";

// A hit rate this far below the earlier one is marked.
const fall = 0.05;
const causes = {
  "never-loaded": "The instance knows of no earlier value",
  expired: "The value or an input was past its TTL, or soft-expired",
  invalidated: "The key, a tag, the cache or the namespace was invalidated",
  "input-died": "An entry that the value was made from was invalidated or set",
  evicted: "Redis or L1 dropped the value for lack of room, or Redis lost it",
  "no-lease": "Redis was out of reach or slow, or the source's follower was behind",
  "refused-fill": "An invalidation overtook the last load",
  "other-type": "Redis held a value of another type, codec or revision",
  "not-stored": "The last load's result was not to be cached, or could not be",
  "load-failed": "The last load returned an error",
};

export function showCaches({ window_ms, partial, caches, keys, tags, cleared }) {
  const span = millis(Math.round(window_ms / 1000) * 1000);
  $("caches-note").textContent = `Across the fleet, in the last ${span}${partial ? "; some may be missing" : ""}`;
  $("caches").replaceChildren(...caches.map(row));
  $("no-caches").hidden = caches.length > 0;
  showRanking("keys", keys, (text) => name("key", text));
  showRanking("tags", tags, (text) => name("tag", text));
  showRanking("cleared", cleared, visible);
}

function row(c) {
  const rate = percent(c.hit_rate);
  const figures = [
    count(c.l1_hits + c.l2_hits + c.misses),
    c.earlier_hit_rate - c.hit_rate >= fall ? badge(rate, "bad") : rate,
    percent(c.earlier_hit_rate),
    c.load_errors ? `${count(c.loads)}, ${count(c.load_errors)} failed` : count(c.loads),
    c.loads ? micros(c.mean_load_us ?? 0) : none,
    count(c.misses),
  ];
  const shares = Object.entries(c.miss_causes).sort(([, a], [, b]) => b - a).map(([cause, n], i) => {
    const share = badge(`${cause.replace("-", " ")} ${n < c.misses / 100 ? "<1" : Math.round((100 * n) / c.misses)}%`, i === 0 ? "accent" : "");
    share.title = `${plural(n, "miss", "misses")}. ${causes[cause]}.`;
    return share;
  });
  return h("tr", "",
    h("td", "", visible(c.name)),
    ...figures.map((figure) => h("td", "number", figure)),
    h("td", "causes", h("span", "names", ...shares)));
}

function showRanking(kind, { total, approximate, top }, show) {
  $(`top-${kind}-note`).textContent = `${count(total)} in all`;
  const list = $(`top-${kind}`);
  // A name that stays in its place keeps its button, so a click or the focus outlasts a refresh.
  const rows = top.map((ranked, i) => {
    const old = list.children[i];
    const item = old?.dataset.name === ranked.name ? old : h("li", "", h("span", "", show(ranked.name)), h("span", "number"));
    item.dataset.name = ranked.name;
    item.lastChild.textContent = `${approximate ? "≥ " : ""}${count(ranked.count)}`;
    if (item !== old) old ? old.replaceWith(item) : list.append(item);
    return item;
  });
  while (list.children.length > rows.length) list.lastChild.remove();
}
