// The form that invalidates keys and tags.

import { post } from "./api.js";
import { $, notify, plural, visible } from "./dom.js";

let base;

export function resetInvalidate(namespacePath) {
  base = namespacePath;
  notify($("outcome"), "");
}

// Spaces around a line may belong to the name or come from pasting. Invalidating
// both forms costs a load at worst, while the wrong one alone would purge nothing.
function names(textarea) {
  const lines = textarea.value.split("\n").filter((line) => line.trim());
  return [...new Set(lines.flatMap((line) => [line, line.trim()]))];
}

$("invalidate").onsubmit = async (event) => {
  event.preventDefault();
  const request = { keys: names($("keys")), tags: names($("tags")), soft: $("soft").checked };
  if (request.keys.length + request.tags.length === 0) {
    notify($("outcome"), "Name at least one key or tag.");
    return;
  }
  $("submit").disabled = true;
  try {
    const { status, keys, tags, soft } = await post(`${base}/invalidate`, request);
    const what = [keys && plural(keys, "key"), tags && plural(tags, "tag")].filter(Boolean).join(" and ") + (soft ? ", soft" : "");
    if (status === "committed") notify($("outcome"), `Committed: ${what}.`, "good");
    else notify($("outcome"), `Queued: ${what}. Redis is out of reach, and gets it when it returns.`, "warn");
    $("keys").value = $("tags").value = "";
  } catch (error) {
    notify($("outcome"), `Not confirmed: ${visible(error.message)}`);
  }
  $("submit").disabled = false;
};
