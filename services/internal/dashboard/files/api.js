// Calls to the service. Paths are relative, so a proxy may mount it under a prefix.

export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (secret) => sessionStorage.setItem("token", secret),
  clear: () => sessionStorage.removeItem("token"),
};

export async function request(path, { headers = {}, signal = AbortSignal.timeout(60_000), ...options } = {}) {
  if (token.get()) headers = { ...headers, Authorization: `Bearer ${token.get()}` };
  let response;
  try {
    response = await fetch(path, { headers, signal, ...options });
  } catch {
    throw new Problem(0, "The server did not answer.");
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `The server answered ${response.status}.`);
}

export async function get(path, query) {
  return (await request(query ? `${path}?${new URLSearchParams(query)}` : path)).json();
}

export async function post(path, body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return (await request(path, options)).json();
}

// events yields the data of server-sent events. EventSource cannot send a token.
export async function* events(path, lastID, signal) {
  const response = await request(path, { headers: lastID ? { "Last-Event-ID": lastID } : {}, signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ; ) {
    const { value, done } = await reader.read();
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines) {
      if (line.startsWith("data: ")) yield JSON.parse(line.slice("data: ".length));
    }
  }
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
