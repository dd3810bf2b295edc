// The server's routes, with the operator's key. Paths are relative, so a proxy may add a prefix.

const KEY = "mirec.key";
const READ_SECONDS = 8;
// The server waits up to 15 s for the controller's estimate.
const ESTIMATE_SECONDS = 20;

/** `status` is 0 if the server did not answer. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const storedKey = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

export function storeKey(key, { remember = false } = {}) {
  for (const storage of [sessionStorage, localStorage]) storage.removeItem(KEY);
  if (key) (remember ? localStorage : sessionStorage).setItem(KEY, key);
}

export const readFeeds = () => send("GET", "v1/feeds");
export const read = (feed, route) => send("GET", pathOf(feed, route));
export const readCsv = (feed) => send("GET", pathOf(feed, "windows.csv"), { as: "blob" });
export const saveBounds = (feed, body) => send("PATCH", pathOf(feed, "bounds"), { body });
export const estimate = (feed, body) =>
  send("POST", pathOf(feed, "costs"), { body, seconds: ESTIMATE_SECONDS });
export const pathOf = (feed, route) => `v1/feeds/${encodeURIComponent(feed)}/${route}`;

async function send(method, path, { body, as = "json", seconds = READ_SECONDS } = {}) {
  const key = storedKey();
  // A header holds bytes, one to a character.
  const headers = key
    ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` }
    : {};
  let reply;
  try {
    const signal = AbortSignal.timeout(seconds * 1000);
    reply = await fetch(path, {
      method,
      headers,
      signal,
      cache: "no-store",
      body: body && JSON.stringify(body),
    });
    if (reply.ok) return await reply[as]();
  } catch {
    throw new Refusal(0, "the server does not answer");
  }
  const problem = await reply.json().catch(() => null);
  throw new Refusal(reply.status, problem?.detail ?? `the server answered ${reply.status}`);
}
