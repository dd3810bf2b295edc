// The feed's vital signs.

import { byId, h, marked, show } from "./dom.js";
import { LAG_SECONDS } from "./alerts.js";
import { NONE, count, counted, duration, percent, rate, secondsOf } from "./format.js";

export function showTiles(view) {
  show(
    byId("tiles"),
    [windowTile, trafficTile, latencyTile, controllerTile, modelTile].map((tile) => tile(view)),
  );
}

function tile(name, figure, note, part = null) {
  return h(
    "div",
    { class: "card" },
    h("dt", { class: "quiet" }, name),
    h("dd", { class: "figure" }, figure),
    h("dd", { class: "quiet" }, note),
    part !== null &&
      h("dd", { class: "meter", "--part": Math.min(1, Math.max(0, part)), "aria-hidden": "true" }),
  );
}

function windowTile({ overview: { now, status }, clock }) {
  const { window } = status.completeness;
  const [start, end] = [secondsOf(window.start), secondsOf(window.end)];
  return tile("Window closes in", duration(end - now), clock.span(window), (now - start) / (end - start));
}

function trafficTile({ overview: { status, rankers }, feed }) {
  const name = feed.count === "served" ? "Exposures, as served" : "Exposures";
  const traffic = `${rate(rankers.pages_per_second)} pages/s on ${counted(rankers.workers, "worker")}`;
  return tile(name, count(status.completeness.exposures), traffic);
}

function latencyTile({ overview: { rankers } }) {
  if (!rankers.latency) return tile("Latency, p99", NONE, "No pages in the last minute");
  const { p99_ms: p99, budget_ms: budget, within_budget: within } = rankers.latency;
  const figure = p99 === null ? "over 1 s" : `≤ ${p99} ms`;
  const used = (p99 ?? Infinity) / budget;
  const note = `${percent(within)} within the ${budget} ms budget`;
  return tile("Latency, p99", used > 1 ? marked("warning", figure) : figure, note, used);
}

function controllerTile({ overview: { status } }) {
  const lag = status.completeness.lag_seconds;
  if (status.controller === "never_seen")
    return tile("Controller lag", marked("bad", "Not running"), "None has run");
  if (status.controller === "silent")
    return tile("Controller lag", marked("bad", duration(lag)), "It has gone silent");
  const figure = lag > LAG_SECONDS ? marked("warning", duration(lag)) : `${lag.toFixed(1)} s`;
  return tile("Controller lag", figure, `${counted(status.controllers, "controller")} running`);
}

function modelTile({ overview: { rankers }, feed }) {
  const models = rankers.models.length ? rankers.models : [feed.model];
  const figure = models.map((model) => model ?? "None").join(", ");
  if (rankers.model_errors.length) return tile("Model", marked("warning", figure), "A newer one was refused");
  if (models.length > 1) return tile("Model", figure, "Workers are switching");
  return tile("Model", figure, models[0] ? "In use on every worker" : "Blending by callers' scores");
}
