// Reports a feed's views and clicks from a web page to mirec. It has no dependencies.
//
//   <script src="https://mirec.example/static/tracker.js" data-feed="home" data-key="CLIENT_KEY"></script>
//   <section data-mirec-request="REQUEST_ID"> <a data-mirec-item="ITEM_ID">…</a> … </section>
//
// Other actions go through `mirecTracker.report(type, element, value)`.

(() => {
  "use strict";

  // An item is seen once this much of it, or of the viewport, has shown it for this long without a break.
  const VISIBLE_FRACTION = 0.5;
  const VISIBLE_MS = 1000;
  const BATCH_DELAY_MS = 1000;
  // Browsers allow 64 KiB in requests that may outlive the page.
  const BATCH_LENGTH = 50;
  const MAX_QUEUED = 1000;
  const MAX_REMEMBERED = 10000;
  const MAX_RETRY_MS = 60000;
  const TIMEOUT_MS = 10000;
  const ITEM = "[data-mirec-item]";

  const script = document.currentScript;
  const { feed, key } = script.dataset;
  if (!feed) throw new Error("mirec: the tracker's script tag needs data-feed");
  // data-url is for a copy of this script that is served from somewhere else.
  const server = new URL(script.dataset.url?.replace(/\/?$/, "/") ?? "..", script.src || location.href);
  const url = new URL(`v1/feeds/${encodeURIComponent(feed)}/events`, server);
  // In the URL, because sendBeacon cannot set a header. That also spares fetch a preflight.
  if (key) url.searchParams.set("key", key);
  const storageKey = `mirec-tracker:${url.origin}${url.pathname}`;

  // Sending. An event stays queued until the server has answered for it. Repeats are harmless.

  let queue = [];
  let timer = null;
  let isSending = false;
  let failures = 0;

  const bodyOf = (events) => JSON.stringify({ sent_at: Date.now(), events });

  function sendAfter(delayMs) {
    if (timer === null && !isSending && queue.length) timer = setTimeout(send, delayMs);
  }

  async function send() {
    clearTimeout(timer);
    timer = null;
    if (isSending || !queue.length) return;
    isSending = true;
    const batch = queue.slice(0, BATCH_LENGTH);
    const reply = await fetch(url, {
      method: "POST",
      body: bodyOf(batch),
      credentials: "omit",
      keepalive: true,
      signal: AbortSignal.timeout?.(TIMEOUT_MS),
    }).catch(() => null);
    const text = await reply?.text().catch(() => "");
    isSending = false;
    if (!reply || reply.status >= 500 || reply.status === 408 || reply.status === 429) {
      // Jitter keeps pages that failed together from retrying together.
      const backoffMs = Math.min(BATCH_DELAY_MS * 2 ** failures++, MAX_RETRY_MS) * (0.5 + Math.random() / 2);
      sendAfter(Math.max(backoffMs, 1000 * Number(reply?.headers.get("Retry-After")) || 0));
      return;
    }
    if (!reply.ok || text.includes('"reason"')) console.warn(`mirec: events were refused: ${text}`);
    failures = 0;
    queue = queue.filter((event) => !batch.includes(event));
    sendAfter(0);
  }

  /** Hand the queue to the browser, which goes on sending after the page is gone. */
  function flushOnLeaving() {
    const isReachable = navigator.onLine && !failures;
    while (isReachable && queue.length && navigator.sendBeacon(url, bodyOf(queue.slice(0, BATCH_LENGTH)))) {
      queue = queue.slice(BATCH_LENGTH);
    }
    // What cannot be sent now waits for the next page of this site, or for this one to return.
    if (queue.length) withStorage(() => keepInStorage([...takeFromStorage(), ...queue]));
  }

  function keepInStorage(events) {
    localStorage.setItem(storageKey, JSON.stringify(events.slice(-MAX_QUEUED)));
    queue = [];
  }

  function takeFromStorage() {
    const stored = localStorage.getItem(storageKey);
    localStorage.removeItem(storageKey);
    return JSON.parse(stored) ?? [];
  }

  function resume() {
    withStorage(() => queue.unshift(...takeFromStorage()));
    send();
  }

  function withStorage(action) {
    try {
      action();
    } catch {
      // Storage may be forbidden or full. Events then last only as long as the page.
    }
  }

  // Reporting.

  const reported = new Set();

  function report(type, element, value) {
    const item_id = element.closest(ITEM)?.dataset.mirecItem;
    const request_id = element.closest("[data-mirec-request]")?.dataset.mirecRequest;
    const identity = JSON.stringify([type, request_id, item_id, value]);
    if (!item_id || !request_id || reported.has(identity)) return;
    // An item that is acted on was seen, however briefly.
    if (type !== "exposure") report("exposure", element);
    reported.add(identity);
    if (reported.size > MAX_REMEMBERED) reported.delete(reported.values().next().value);
    const user_id = element.closest("[data-mirec-user]")?.dataset.mirecUser;
    const event = { type, request_id, item_id, user_id, value, timestamp: Date.now() };
    queue = [...queue.slice(1 - MAX_QUEUED), event];
    element.dispatchEvent(new CustomEvent("mirec:report", { bubbles: true, detail: event }));
    // A page's own handler of leaving may report after ours has run.
    if (document.hidden) flushOnLeaving();
    else sendAfter(BATCH_DELAY_MS);
  }

  // Watching. Each item that is visible now has a timer, which reports it unless it is hidden first.

  const viewTimers = new Map();
  const visibility = new IntersectionObserver((entries) => entries.forEach(onVisibilityChange), {
    // An item that is taller than the viewport never reaches the fraction, so look at it in small steps.
    threshold: Array.from({ length: 11 }, (_, step) => (step * VISIBLE_FRACTION) / 10),
  });

  function onVisibilityChange({ target, intersectionRect: shown, intersectionRatio, isIntersecting }) {
    const ofViewport = (shown.width * shown.height) / (innerWidth * innerHeight);
    const isVisible = isIntersecting && Math.max(intersectionRatio, ofViewport) >= VISIBLE_FRACTION;
    if (!isVisible || document.hidden) {
      stopTimer(target);
    } else if (!viewTimers.has(target)) {
      const timer = setTimeout(() => report("exposure", target), VISIBLE_MS);
      viewTimers.set(target, timer);
    }
  }

  function stopTimer(item) {
    clearTimeout(viewTimers.get(item));
    viewTimers.delete(item);
  }

  /** Start afresh with the items in `node`, since a list may reuse an element for another item. */
  function watch(node) {
    if (!(node instanceof Element)) return;
    for (const item of [node, ...node.querySelectorAll(ITEM)]) {
      stopTimer(item);
      visibility.unobserve(item);
      if (item.isConnected && item.matches(ITEM)) visibility.observe(item);
    }
  }

  new MutationObserver((changes) => {
    for (const { type, target, addedNodes, removedNodes } of changes) {
      (type === "attributes" ? [target] : [...removedNodes, ...addedNodes]).forEach(watch);
    }
  }).observe(document.documentElement, {
    subtree: true,
    childList: true,
    attributeFilter: ["data-mirec-item", "data-mirec-request"],
  });

  function onClick(event) {
    // The middle button opens a link in a new tab. The right one only opens a menu.
    if (event.button <= 1 && event.target instanceof Element) report("click", event.target);
  }

  // Listen while events travel down, so that a handler that stops them does not hide them.
  addEventListener("click", onClick, true);
  addEventListener("auxclick", onClick, true);
  addEventListener("online", resume);
  addEventListener("pagehide", flushOnLeaving);
  document.addEventListener("visibilitychange", () => {
    watch(document.documentElement);
    document.hidden ? flushOnLeaving() : resume();
  });
  watch(document.documentElement);
  resume();

  window.mirecTracker = { report, flush: send };
})();
