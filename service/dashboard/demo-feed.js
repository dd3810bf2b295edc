// The scrolling feed of `mirec demo`. This script stands in for an app's back end: it picks candidates from the
// demo's catalogue and asks for pages. Views and clicks are reported by tracker.js alone.

import { byId, h } from "./dom.js";

const CHANNELS = {
  products: { prefix: "p", size: 800, label: "Product" },
  videos: { prefix: "v", size: 600, label: "Video" },
  live: { prefix: "l", size: 300, label: "Live" },
  ads: { prefix: "a", size: 300, label: "Ad" },
};
const CANDIDATES_PER_CHANNEL = 15;

const randomId = () => crypto.getRandomValues(new Uint32Array(2)).join("");
const userId = (sessionStorage.demoUser ??= `visitor-${randomId()}`);
const sessionId = randomId();
const totals = { exposure: 0, click: 0 };

async function call(path, body) {
  const reply = await fetch(`../v1/${path}`, body && { method: "POST", body: JSON.stringify(body) });
  const content = await reply.json();
  if (!reply.ok) throw new Error(content.detail);
  return content;
}

function candidates({ prefix, size }) {
  const numbers = Array.from({ length: CANDIDATES_PER_CHANNEL }, () => Math.floor(Math.random() * size));
  return [...new Set(numbers)].map((number) => ({ id: prefix + number }));
}

async function card({ id, channel }) {
  const { topic, tags, rating, price, seconds } = (await call(`items/${id}`)).features;
  const detail = price === undefined ? `${Math.ceil(seconds / 60)} min` : `$${price.toFixed(2)}`;
  const colour = `var(--series-${Object.keys(CHANNELS).indexOf(channel)})`;
  return h(
    "button",
    { class: "item", type: "button", "data-mirec-item": id, "--channel": colour },
    h("span", { class: "picture" }, CHANNELS[channel].label),
    h("strong", {}, `${topic[0].toUpperCase()}${topic.slice(1)} · ${id}`),
    h("span", { class: "quiet" }, `${detail} · ★ ${rating.toFixed(1)} · ${tags.join(", ")}`),
    h("span", { class: "state" }),
  );
}

async function addPage() {
  const page = await call("feeds/home/rank", {
    session_id: sessionId,
    user: { id: userId },
    channels: Object.fromEntries(Object.entries(CHANNELS).map(([name, each]) => [name, candidates(each)])),
  });
  const cards = await Promise.all(page.items.map(card));
  byId("pages").append(h("section", { "data-mirec-request": page.request_id, "data-mirec-user": userId }, cards));
  return cards.length;
}

function showTotals() {
  byId("totals").textContent = `${totals.exposure} seen · ${totals.click} clicked`;
}

function showFailure(error) {
  byId("end").textContent = `This page needs a running "mirec demo" with no keys (${error.message}).`;
}

const nearEnd = new IntersectionObserver(
  async (entries) => {
    if (!entries.at(-1).isIntersecting) return;
    nearEnd.disconnect();
    try {
      if (await addPage()) nearEnd.observe(byId("end"));
      else byId("end").textContent = "That was everything.";
    } catch (error) {
      showFailure(error);
    }
  },
  { rootMargin: "300px" },
);

addEventListener("mirec:report", ({ target, detail: { type } }) => {
  totals[type] += 1;
  target.closest(".item").querySelector(".state").textContent = type === "click" ? "✓ Clicked" : "✓ Seen";
  showTotals();
});
showTotals();
// Reading an item first keeps this page from asking a real feed for made-up candidates.
call("items/l0").then(() => nearEnd.observe(byId("end")), showFailure);
