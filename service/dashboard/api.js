// Calls to the server's API, with the operator's key. Paths are relative, so that a proxy can add a prefix.

const STORAGE_KEY = "mirec.key";
const TIMEOUT_SECONDS = 8;
// The server waits up to 15 s for the controller's estimate.
const ESTIMATE_TIMEOUT_SECONDS = 20;

/** A failed request. `status` is the HTTP status, or 0 if the server did not answer. */
export class RequestError extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const storedKey = () => sessionStorage.getItem(STORAGE_KEY) ?? localStorage.getItem(STORAGE_KEY);

/** Store the key for this tab, or on this device if `remember` is set. An empty key clears it. */
export function storeKey(key, { remember = false } = {}) {
  for (const storage of [sessionStorage, localStorage]) storage.removeItem(STORAGE_KEY);
  if (key) (remember ? localStorage : sessionStorage).setItem(STORAGE_KEY, key);
}

export const readFeeds = () => send("GET", "v1/feeds");
export const read = (feed, route) => send("GET", pathOf(feed, route));
export const readCsv = (feed) => send("GET", pathOf(feed, "windows.csv"), { as: "blob" });
export const saveBounds = (feed, body) => send("PATCH", pathOf(feed, "bounds"), { body });
export const changeExperiment = (feed, name, body) =>
  send("PATCH", pathOf(feed, `experiments/${encodeURIComponent(name)}`), { body });
export const estimate = (feed, body) =>
  send("POST", pathOf(feed, "costs"), { body, timeoutSeconds: ESTIMATE_TIMEOUT_SECONDS });
export const pathOf = (feed, route) => `v1/feeds/${encodeURIComponent(feed)}/${route}`;

async function send(method, path, { body, as = "json", timeoutSeconds = TIMEOUT_SECONDS } = {}) {
  const key = storedKey();
  // A header value is a string of bytes, so send the key's UTF-8 bytes, one per character.
  const headers = key
    ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` }
    : {};
  let reply;
  try {
    const signal = AbortSignal.timeout(timeoutSeconds * 1000);
    reply = await fetch(path, {
      method,
      headers,
      signal,
      cache: "no-store",
      body: body && JSON.stringify(body),
    });
    if (reply.ok) return await reply[as]();
  } catch {
    throw new RequestError(0, "the server does not answer");
  }
  const problem = await reply.json().catch(() => null);
  throw new RequestError(reply.status, problem?.detail ?? `the server answered ${reply.status}`);
}
