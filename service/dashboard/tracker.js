// Reports a feed's views and clicks from a web page to mirec. It has no dependencies.
//
//   <script src="https://mirec.example/static/tracker.js" data-feed="home" data-key="CLIENT_KEY"></script>
//   <section data-mirec-request="REQUEST_ID"> <a data-mirec-item="ITEM_ID">…</a> … </section>
//
// Other actions go through `mirecTracker.report(type, element, value)`.

(() => {
  "use strict";

  // An item is seen once this much of it has been visible for this long without a break.
  const VISIBLE_FRACTION = 0.5;
  const VISIBLE_MS = 1000;
  // Anything thinner is a placeholder or the border of an empty slot, and anything fainter cannot be made out.
  const MIN_SIDE_PX = 3;
  const MIN_OPACITY = 0.05;
  const CHECK_INTERVAL_MS = 200;
  const BATCH_DELAY_MS = 1000;
  const BATCH_LENGTH = 50;
  // What browsers allow in all the requests that may outlive the page.
  const KEEPALIVE_BYTES = 65536;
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
  // In the URL, because a header would need a preflight request.
  if (key) url.searchParams.set("key", key);
  const storageKey = `mirec-tracker:${url.origin}${url.pathname}`;

  // Sending. A batch that gets no answer goes back into the queue. Repeats are harmless.

  let queue = [];
  let timer = null;
  let bytesInFlight = 0;
  let failures = 0;
  let isLeaving = document.hidden;

  const nextBody = () => JSON.stringify({ sent_at: Date.now(), events: queue.slice(0, BATCH_LENGTH) });
  const bytesOf = (text) => new Blob([text]).size;

  function sendAfter(delayMs) {
    if (timer === null && queue.length) timer = setTimeout(send, delayMs);
  }

  function send() {
    clearTimeout(timer);
    timer = null;
    if (queue.length && !bytesInFlight) postBatch();
  }

  // Not with sendBeacon: under some referrer policies, Firefox sends a beacon's Origin as "null".
  async function postBatch() {
    const body = nextBody();
    const batch = queue.splice(0, BATCH_LENGTH);
    bytesInFlight += bytesOf(body);
    const reply = await fetch(url, {
      method: "POST",
      body,
      credentials: "omit",
      keepalive: bytesInFlight <= KEEPALIVE_BYTES,
      signal: AbortSignal.timeout?.(TIMEOUT_MS),
    }).catch(() => null);
    const text = await reply?.text().catch(() => "");
    bytesInFlight -= bytesOf(body);
    if (!reply || reply.status >= 500 || reply.status === 408 || reply.status === 429) {
      queue = [...batch, ...queue].slice(-MAX_QUEUED);
      // Jitter keeps pages that failed together from retrying together.
      const backoffMs = Math.min(BATCH_DELAY_MS * 2 ** failures++, MAX_RETRY_MS) * (0.5 + Math.random() / 2);
      if (isLeaving) withStorage(keepInStorage);
      clearTimeout(timer);
      timer = setTimeout(send, Math.max(backoffMs, 1000 * Number(reply?.headers.get("Retry-After")) || 0));
      return;
    }
    if (!reply.ok || text.includes('"reason"')) console.warn(`mirec: events were refused: ${text}`);
    failures = 0;
    send();
  }

  /** Hand the queue to the browser, which goes on sending after the page is gone. */
  function flushOnLeaving() {
    isLeaving = true;
    const canSend = navigator.onLine && !failures && "keepalive" in Request.prototype;
    while (canSend && queue.length && bytesInFlight + bytesOf(nextBody()) <= KEEPALIVE_BYTES) postBatch();
    // What cannot be sent now waits for the next page of this site, or for this one to return.
    if (queue.length) withStorage(keepInStorage);
  }

  function keepInStorage() {
    localStorage.setItem(storageKey, JSON.stringify([...takeFromStorage(), ...queue].slice(-MAX_QUEUED)));
    queue = [];
  }

  function takeFromStorage() {
    const stored = localStorage.getItem(storageKey);
    localStorage.removeItem(storageKey);
    return JSON.parse(stored) ?? [];
  }

  function resume() {
    isLeaving = document.hidden;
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
    if (isLeaving) flushOnLeaving();
    else sendAfter(BATCH_DELAY_MS);
  }

  // Measuring. The observer tells which part of an element is within the viewport and its ancestors' clipping.

  const latestEntries = new WeakMap();
  const observer = new IntersectionObserver(
    (entries) => {
      for (const entry of entries) latestEntries.set(entry.target, entry);
      unseen.forEach(updateTimer);
    },
    { threshold: [0, VISIBLE_FRACTION] },
  );

  const areaOf = ({ width, height }) => (Math.min(width, height) < MIN_SIDE_PX ? 0 : width * height);
  const hasNoBox = (element) => getComputedStyle(element).display === "contents";
  const boxAround = (element) => (hasNoBox(element) ? boxAround(element.parentElement) : element);

  /** The elements that draw `element`: itself, or its children if it takes up no room of its own. */
  function partsOf(element) {
    const children = [...element.children];
    if (children.length && hasNoBox(element)) return children.flatMap(partsOf);
    if (latestEntries.get(element)?.boundingClientRect.height !== 0) return [element];
    const outOfFlow = children.filter((child) => {
      const { float, position } = getComputedStyle(child);
      return float !== "none" || position === "absolute";
    });
    return [element, ...outOfFlow];
  }

  /** The part's whole rectangle, and the area of it that can be seen. */
  function measure({ element, box }) {
    const entry = latestEntries.get(box);
    if (!entry) return { whole: new DOMRect(), shownArea: 0 };
    // Bare text cannot be observed, so it is clipped by what is shown of the box around it.
    const whole = element === box ? entry.boundingClientRect : rectOfContents(element);
    const clip = entry.intersectionRect;
    const width = Math.min(whole.right, clip.right) - Math.max(whole.left, clip.left);
    const height = Math.min(whole.bottom, clip.bottom) - Math.max(whole.top, clip.top);
    return { whole, shownArea: isPainted(element, box, clip) ? areaOf({ width, height }) : 0 };
  }

  function rectOfContents(element) {
    const range = new Range();
    range.selectNodeContents(element);
    return range.getBoundingClientRect();
  }

  /** Whether styles let the element show within `rect`, which is on screen. */
  function isPainted(element, box, rect) {
    const styles = selfAndAncestors(element).map((each) => getComputedStyle(each));
    if (styles[0].visibility !== "visible" || styles.some(hidesContents)) return false;
    // Firefox's observer ignores `clip` and `clip-path`. A hit test obeys them, but needs pointer events.
    const isClipped = styles.some(({ clip, clipPath }) => clip !== "auto" || clipPath !== "none");
    if (!isClipped || styles[0].pointerEvents === "none") return true;
    const hits = document.elementsFromPoint(rect.x + rect.width / 2, rect.y + rect.height / 2);
    return hits.some((hit) => box.contains(hit));
  }

  function hidesContents({ opacity, filter, contentVisibility }) {
    return opacity < MIN_OPACITY || filter.includes("opacity(0)") || contentVisibility === "hidden";
  }

  /** The element and its ancestors as they are drawn, which is through any slot that it is assigned to. */
  function selfAndAncestors(element) {
    const parent = element.assignedSlot ?? element.parentElement ?? element.parentNode?.host;
    return parent ? [element, ...selfAndAncestors(parent)] : [element];
  }

  /** Whether enough is shown of the item, or of as much of it as the viewport and its scrollers can hold. */
  function isVisible(item, parts) {
    if (document.hidden || !parts.some(({ box }) => latestEntries.get(box)?.isIntersecting)) return false;
    const measures = parts.map(measure).filter(({ whole }) => areaOf(whole));
    const edges = (side) => measures.map(({ whole }) => whole[side]);
    const sum = (areas) => areas.reduce((total, area) => total + area, 0);
    const scrollers = selfAndAncestors(item).slice(1).filter(isScroller);
    const width = Math.max(...edges("right")) - Math.min(...edges("left"));
    const height = Math.max(...edges("bottom")) - Math.min(...edges("top"));
    const fittingArea =
      Math.min(width, innerWidth, ...scrollers.map((each) => each.clientWidth)) *
      Math.min(height, innerHeight, ...scrollers.map((each) => each.clientHeight));
    const wholeArea = sum(measures.map(({ whole }) => areaOf(whole)));
    const shownArea = sum(measures.map((each) => each.shownArea));
    return shownArea > 0 && shownArea >= VISIBLE_FRACTION * Math.min(wholeArea, fittingArea);
  }

  function isScroller(element) {
    const isPage = element === document.body || element === document.documentElement;
    return !isPage && element.clientHeight > 0 && /auto|scroll/.test(getComputedStyle(element).overflow);
  }

  // Watching. Each item that is visible now has a timer, which reports it unless it is hidden first.

  // For each item that is not yet reported: its parts, and its timer.
  const unseen = new Map();

  function updateTimer(state, item) {
    if (!isVisible(item, state.parts)) {
      clearTimeout(state.timer);
      state.timer = null;
    } else {
      state.timer ??= setTimeout(() => {
        state.timer = null;
        if (!isVisible(item, state.parts)) return;
        forget(item);
        report("exposure", item);
      }, VISIBLE_MS);
    }
  }

  function forget(item) {
    const { parts, timer } = unseen.get(item);
    clearTimeout(timer);
    for (const { box } of parts) observer.unobserve(box);
    unseen.delete(item);
  }

  /** Find the item's parts again, and have the observer measure those that are new or on screen. */
  function observeParts(state, item) {
    state.parts = partsOf(item).map((element) => ({ element, box: boxAround(element) }));
    for (const { box } of state.parts) {
      if (latestEntries.get(box)?.isIntersecting) observer.unobserve(box);
      observer.observe(box);
    }
  }

  // No event tells of a change of style, and the observer is silent between its thresholds.
  setInterval(() => {
    if (document.hidden) return;
    unseen.forEach(observeParts);
    unseen.forEach(updateTimer);
  }, CHECK_INTERVAL_MS);

  /** Start afresh with the items in `node`, since a list may reuse an element for another item. */
  function watch(node) {
    if (!(node instanceof Element)) return;
    for (const item of [node, ...node.querySelectorAll(ITEM)]) {
      if (unseen.has(item)) forget(item);
      if (item.isConnected && item.matches(ITEM)) {
        unseen.set(item, { parts: [], timer: null });
        observeParts(unseen.get(item), item);
      }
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
  addEventListener("pageshow", resume);
  addEventListener("pagehide", flushOnLeaving);
  document.addEventListener("visibilitychange", () => {
    watch(document.documentElement);
    document.hidden ? flushOnLeaving() : resume();
  });
  watch(document.documentElement);
  resume();

  window.mirecTracker = { report, flush: send };
})();
