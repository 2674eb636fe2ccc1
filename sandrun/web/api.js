// Requests to the service. Paths are relative, so that a proxy may mount it anywhere.

export class Refusal extends Error {
  constructor(status, problem) {
    const wait = problem.retry_after && `Try again in ${problem.retry_after} s`;
    const sentences = [problem.reason ?? problem.error, problem.details, wait].filter(Boolean);
    super(sentences.map((text) => text.replace(/[^.?]$/, "$&.")).join(" "));
    this.status = status;
  }
}

/** Throws a Refusal, whose status is 0 if no answer came. */
export async function request(path, options = {}) {
  let response;
  try {
    response = await fetch(path, options);
  } catch (error) {
    if (error.name === "AbortError") throw error;
    throw new Refusal(0, { error: "The server can't be reached" });
  }
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("unauthorized"));
  const fallback = { error: `The server answered ${response.status}` };
  throw new Refusal(response.status, await response.json().catch(() => fallback));
}

export async function call(path, options) {
  return (await request(path, options)).json();
}

export async function send(method, path, fields = {}) {
  const headers = { "Content-Type": "application/json" };
  const response = await request(path, { method, headers, body: JSON.stringify(fields) });
  return response.status === 204 ? null : response.json();
}

/** A download that doesn't hasten the job's erasure, so that its page can be reloaded. */
export function outputUrl(jobId, path = "") {
  return `download/${jobId}/${path.split("/").map(encodeURIComponent).join("/")}?keep=1`;
}

export function socket(path) {
  const url = new URL(path, document.baseURI);
  url.protocol = url.protocol.replace("http", "ws");
  return new WebSocket(url);
}

/** Passes each named event's data to its handler, until `signal` aborts. */
export function listen(path, signal, handlers) {
  if (signal.aborted) return;
  const source = new EventSource(path);
  signal.addEventListener("abort", () => source.close());
  for (const [name, handle] of Object.entries(handlers)) {
    source.addEventListener(name, (event) => handle(event.data && JSON.parse(event.data)));
  }
}

export function sleep(seconds) {
  return new Promise((resolve) => setTimeout(resolve, seconds * 1000));
}
