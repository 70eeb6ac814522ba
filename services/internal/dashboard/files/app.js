// Signs in, chooses the namespace, and keeps the page up to date.

import { get, token } from "./api.js";
import { showCaches } from "./caches.js";
import { $, badge, millis, notify, plural, visible } from "./dom.js";
import { followEvents } from "./events.js";
import { showFleet } from "./fleet.js";
import { resetInspector } from "./inspector.js";
import { resetInvalidate } from "./invalidate.js";

const refreshEvery = 1000;

let shown = { name: undefined, events: new AbortController() };
let timer;
// turn lets the last refresh win, whichever answers first.
let turn = 0;

function showView(view) {
  for (const id of ["sign-in", "welcome", "board"]) $(id).hidden = id !== view;
  for (const id of ["namespace", "state", "settings"]) $(id).hidden = view !== "board";
  $("sign-out").hidden = !token.get();
}

function choose(name) {
  if (name === shown.name) return;
  shown.events.abort();
  shown = { name, events: new AbortController() };
  document.title = name ? `${name} · knell` : "knell";
  if (!name) return;
  // The address pins the choice, so that a new namespace cannot take over a form that is being filled in.
  history.replaceState(null, "", `#${name}`);
  resetInspector(`v1/${name}`);
  resetInvalidate(`v1/${name}`);
  followEvents(`v1/${name}`, shown.events.signal);
}

function showNamespace(namespace, all) {
  const select = $("namespace");
  const names = all.map(({ name }) => name);
  if (String(names) !== String([...select.options].map(({ value }) => value))) {
    select.replaceChildren(...names.map((name) => new Option(name)));
  }
  if (select.value !== namespace.name) select.value = namespace.name;
  $("state").replaceChildren(badge(namespace.state, namespace.state === "healthy" ? "good" : "bad"));
  $("settings").textContent = [
    namespace.strict ? "strict" : `stale for at most ${millis(namespace.max_staleness_ms)}`,
    plural(namespace.partitions, "partition"),
    namespace.pending && `${namespace.pending} pending`,
    namespace.malformed && plural(namespace.malformed, "malformed message"),
  ].filter(Boolean).join(" · ");
}

async function load() {
  const { version, namespaces } = await get("v1");
  const namespace = namespaces.find(({ name }) => `#${name}` === location.hash) ?? namespaces[0];
  if (!namespace) return { version, namespaces };
  const base = `v1/${namespace.name}`;
  const [fleet, caches] = await Promise.all([get(`${base}/instances`), get(`${base}/caches`, { minutes: $("minutes").value })]);
  return { version, namespaces, namespace, fleet, caches };
}

function render({ version, namespaces, namespace, fleet, caches, error }) {
  if (error?.status === 401) {
    notify($("trouble"), "");
    if (token.get()) notify($("sign-in-error"), "The server does not accept that token.");
    token.clear();
    choose(undefined);
    showView("sign-in");
    return;
  }
  timer = setTimeout(refresh, refreshEvery);
  notify($("trouble"), visible(error ? `${error.message} What is shown may be out of date.` : (namespace?.error ?? "")));
  if (error) return;
  $("version").textContent = version;
  choose(namespace?.name);
  showView(namespace ? "board" : "welcome");
  if (namespace) {
    showNamespace(namespace, namespaces);
    showFleet(fleet);
    showCaches(caches);
  }
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  const state = await load().catch((error) => ({ error }));
  if (mine === turn) render(state);
}

$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const secret = $("token").value.trim();
  $("token").value = "";
  const sendable = /^[!-~]+$/.test(secret);
  notify($("sign-in-error"), sendable ? "" : "A token is ASCII, with no spaces.");
  if (!sendable) return;
  token.set(secret);
  refresh();
};
$("sign-out").onclick = () => {
  token.clear();
  location.reload();
};
$("namespace").onchange = () => {
  location.hash = $("namespace").value;
  choose($("namespace").value);
};
$("minutes").onchange = refresh;
addEventListener("hashchange", refresh);
$("first-write").textContent = `curl -X PUT -d hello ${new URL("v1/shop/entries/greeting:1", location.href)}`;
refresh();
