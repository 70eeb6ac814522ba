// The list of live events.

import { events, sleep } from "./api.js";
import { $, badge, clock, count, h, name, plural, visible } from "./dom.js";

const maxRows = 200;
const maxNames = 6;
const tones = { invalidation: "accent", request: "", epoch: "warn", missed: "warn", malformed: "bad" };

// Events wait here for the next paint, so that a flood costs one paint in each interval.
let waiting = [];
let paused = false;

function paint() {
  if (paused || waiting.length === 0) return;
  const list = $("events");
  list.prepend(...waiting.splice(0).reverse().map(row));
  while (list.children.length > maxRows) list.lastChild.remove();
}
setInterval(paint, 200);

$("pause").onclick = () => {
  paused = !paused;
  $("pause").textContent = paused ? "Resume" : "Pause";
};

// followEvents shows a namespace's events until the signal aborts, and resumes after a break.
export async function followEvents(base, signal) {
  const state = (text, tone) => signal.aborted || $("stream-state").replaceChildren(badge(text, tone));
  waiting = [];
  $("events").replaceChildren();
  for (let lastID; !signal.aborted; await sleep(1000)) {
    try {
      for await (const event of events(`${base}/events?last=50`, lastID, signal)) {
        if (signal.aborted) return;
        lastID = event.id;
        if (event.type === "ready") state("live", "good");
        else if (waiting.push(event) > maxRows) waiting.shift();
      }
      $("stream-state").title = "The server ended the stream.";
    } catch (error) {
      $("stream-state").title = error.message;
    }
    state("reconnecting", "warn");
  }
}

function row(event) {
  const { keys = [], tags = [], caches = [], position } = event;
  const names = [
    ...tags.slice(0, maxNames).map((tag) => name("tag", tag)),
    ...keys.slice(0, maxNames).map((key) => name("key", key)),
    ...caches.slice(0, maxNames).map((cache) => badge(`clear ${visible(cache)}`, "bad")),
  ];
  const more = keys.length + tags.length + caches.length - names.length;
  const notes = [
    more > 0 && `and ${count(more)} more`,
    event.soft && "soft",
    event.type === "epoch" && `partition ${position.partition} starts empty`,
    event.missed?.count && `${plural(event.missed.count, "message")}:`,
    event.detail && visible(event.detail),
  ];
  return h("li", "",
    h("time", "", clock(event.time ?? Date.now())),
    badge(event.type, tones[event.type]),
    h("span", "names", event.all ? badge("clear the namespace", "bad") : "", ...names, h("span", "muted", notes.filter(Boolean).join(" "))),
    h("small", "", position?.seq ? `${position.partition}:${position.seq}` : ""));
}
