// The summary tiles: window, traffic, latency, controller and model.

import { byId, h, badge, show } from "./dom.js";
import { MAX_LAG_SECONDS } from "./alerts.js";
import { NONE, count, countWithNoun, duration, percent, rate, secondsOf } from "./format.js";

export function showTiles(view) {
  show(
    byId("tiles"),
    [windowTile, trafficTile, latencyTile, controllerTile, modelTile].map((tile) => tile(view)),
  );
}

/** One tile. If `fraction` is given, a progress bar shows it. */
function tile(name, figure, note, fraction = null) {
  return h(
    "div",
    { class: "card" },
    h("dt", { class: "quiet" }, name),
    h("dd", { class: "figure" }, figure),
    h("dd", { class: "quiet" }, note),
    fraction !== null &&
      h("dd", { class: "progress", "--fraction": Math.min(1, Math.max(0, fraction)), "aria-hidden": "true" }),
  );
}

function windowTile({ overview: { now, status }, clock }) {
  const { window } = status.completeness;
  const [start, end] = [secondsOf(window.start), secondsOf(window.end)];
  return tile("Window closes in", duration(end - now), clock.span(window), (now - start) / (end - start));
}

function trafficTile({ overview: { status, rankers }, feed }) {
  const name = feed.count === "served" ? "Exposures, as served" : "Exposures";
  const traffic = `${rate(rankers.pages_per_second)} pages/s on ${countWithNoun(rankers.workers, "worker")}`;
  return tile(name, count(status.completeness.exposures), traffic);
}

function latencyTile({ overview: { rankers } }) {
  if (!rankers.latency) return tile("Latency, p99", NONE, "No pages in the last minute");
  const { p99_ms: p99, budget_ms: budget, within_budget: within } = rankers.latency;
  const figure = p99 === null ? "over 1 s" : `≤ ${p99} ms`;
  const used = (p99 ?? Infinity) / budget;
  const note = `${percent(within)} within the ${budget} ms budget`;
  return tile("Latency, p99", used > 1 ? badge("warning", figure) : figure, note, used);
}

function controllerTile({ overview: { status } }) {
  const lag = status.completeness.lag_seconds;
  if (status.controller === "never_seen")
    return tile("Controller lag", badge("bad", "Not running"), "None has run");
  if (status.controller === "silent")
    return tile("Controller lag", badge("bad", duration(lag)), "It has gone silent");
  const figure = lag > MAX_LAG_SECONDS ? badge("warning", duration(lag)) : `${lag.toFixed(1)} s`;
  return tile("Controller lag", figure, `${countWithNoun(status.controllers, "controller")} running`);
}

function modelTile({ overview: { rankers }, feed }) {
  const models = rankers.models.length ? rankers.models : [feed.model];
  const figure = models.map((model) => model ?? "None").join(", ");
  if (rankers.model_errors.length) return tile("Model", badge("warning", figure), "A newer one was refused");
  if (models.length > 1) return tile("Model", figure, "Workers are switching");
  return tile("Model", figure, models[0] ? "In use on every worker" : "Blending by callers' scores");
}
