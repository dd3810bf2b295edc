// What is wrong with a feed, worst first, and what to do about it.

import { byId, h, marked, show } from "./dom.js";
import { duration, floor, percent, secondsOf, sentence } from "./format.js";

export const LAG_SECONDS = 10;
// Floors are soft, and a miss this small is ordinary.
export const NEAR_ENOUGH = 0.99;
const NOTABLE_PART = 0.01;
const RECENT_SECONDS = 600;
const MAX_LISTED = 6;

// A short page is left out: it is the right answer to a request with few candidates.
const DEGRADED = {
  no_prices: "had no prices",
  stale_prices: "had stale prices",
  features_unavailable: "were ranked without stored features",
  model_failed: "fell back to upstream order because the model failed",
  session_unavailable: "could not see their session, and may repeat items",
};

const bad = (what, advice) => ({ level: "bad", what, advice });
const warning = (what, advice) => ({ level: "warning", what, advice });

export function troublesOf(overview) {
  const found = [controller, channels, events, rankers].flatMap((look) => [...look(overview)]);
  return ["bad", "warning"].flatMap((level) => found.filter((trouble) => trouble.level === level));
}

export function showVerdict(overview) {
  const troubles = troublesOf(overview);
  if (troubles.length) showTroubles(troubles);
  else if (!overview.status.completeness.exposures) showHeadline("idle", "No exposures in this window yet");
  else if (!overview.rankers.pages_per_second) showHeadline("idle", "No pages in the last minute");
  else showHeadline("good", "Every floor and cap is on course");
}

/** `age` is that of the figures still on show, in seconds. */
export function showOutage(refusal, age) {
  const ours = refusal.status !== 0;
  const stale = age === null ? "" : ` The figures below are ${duration(age)} old.`;
  const advice = `${ours ? sentence(refusal.message.split(";")[0]) + " " : ""}This page keeps trying.${stale}`;
  showTroubles([bad(ours ? "The server cannot give the figures" : "The server is unreachable", advice)]);
}

function showTroubles([worst, ...others]) {
  const unlisted = others.length - MAX_LISTED;
  showHeadline(worst.level, worst.what, [
    h("li", {}, worst.advice),
    others
      .slice(0, MAX_LISTED)
      .map(({ level, what, advice }) => h("li", {}, marked(level, `${what}.`), " ", advice)),
    unlisted > 0 && h("li", {}, `And ${unlisted} more.`),
  ]);
}

function showHeadline(level, words, details = []) {
  Object.assign(byId("verdict"), { hidden: false, className: level });
  show(byId("headline"), marked(level, words));
  show(byId("troubles"), details);
  document.title = level === "bad" || level === "warning" ? `(!) ${words} · mirec` : "mirec";
}

function* controller({ status, bounds }) {
  const lag = status.completeness.lag_seconds;
  if (status.controller === "never_seen") {
    yield bad(
      "No controller has run",
      "Nothing is counted and floors are not pursued. Start mirec controller.",
    );
  } else if (status.controller === "silent") {
    yield bad(
      "The controller is silent",
      `Counts are ${duration(lag)} old. Caps still hold, but floors drift.`,
    );
  } else if (lag > LAG_SECONDS) {
    yield warning("Counting is behind", `The oldest unread event has waited ${duration(lag)}.`);
  }
  if (bounds.conflict) {
    yield bad(
      "Live bounds are ignored",
      `They clash with the settings file: ${bounds.conflict}. Revert them.`,
    );
  }
}

function* channels({ status }) {
  for (const [name, channel] of Object.entries(status.completeness.channels)) {
    const { projected_share: projected, min_share: least } = channel;
    if (channel.status === "starved") {
      yield bad(`${name} is starved`, `It sends too few candidates to meet its floor of ${floor(least)}.`);
    } else if (channel.status !== "idle" && projected !== null && projected < NEAR_ENOUGH * least) {
      yield warning(
        `${name} may miss its floor`,
        `It is heading for ${percent(projected)}, not ${floor(least)}.`,
      );
    }
  }
}

function* events({ status, now }) {
  const { losses } = status.completeness;
  const certain = losses.find((loss) => loss.kind !== "restarted");
  if (certain) yield bad("Events of this window were lost", sentence(certain.detail));
  else if (losses.length) yield warning("Events of this window may be lost", sentence(losses[0].detail));
  const aside = status.events.latest_set_aside.find(({ at }) => now - secondsOf(at) < RECENT_SECONDS);
  if (aside) yield warning("Some events were set aside", `For example: ${sentence(aside.reason)}`);
}

function* rankers({ rankers: { latency, degraded, model_errors, shed_per_second, pages_per_second } }) {
  const shed = shed_per_second / (shed_per_second + pages_per_second);
  if (shed > NOTABLE_PART) {
    yield bad(
      "Rankers are overloaded",
      `In the last minute they refused ${percent(shed)} of requests. Add workers.`,
    );
  } else if (shed > 0) {
    yield warning("Rankers are near their limit", "In the last minute they refused a few requests.");
  }
  for (const error of model_errors) yield warning("A new model was refused", sentence(error));
  if (latency && 1 - latency.within_budget > NOTABLE_PART) {
    const slow = percent(1 - latency.within_budget);
    yield warning("Pages are slow", `In the last minute ${slow} took longer than ${latency.budget_ms} ms.`);
  }
  const flagged = Object.keys(DEGRADED).filter((reason) => degraded[reason] > NOTABLE_PART);
  if (flagged.length) {
    const parts = flagged.map((reason) => `${percent(degraded[reason], 0)} ${DEGRADED[reason]}`);
    yield warning("Pages are degraded", `In the last minute ${parts.join("; ")}.`);
  }
}
