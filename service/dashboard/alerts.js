// The banner at the top of the page: a feed's alerts, most severe first, each with advice.

import { byId, h, badge, show } from "./dom.js";
import { amount, boundedIn, count, duration, floor, nameList } from "./format.js";
import { percent, secondsOf, sentence, unknownWord } from "./format.js";

export const MAX_LAG_SECONDS = 10;
// A channel that reaches this fraction of its floor is not reported: floors are soft, so small misses are
// normal.
export const MIN_COMPLETENESS = 0.99;
// The fraction of requests that must be shed, slow or degraded to raise the corresponding alert.
const ALERT_FRACTION = 0.01;
// A few light pages are normal, since requests come in bursts.
const LIGHT_ALERT_FRACTION = 0.05;
// How long an event that was set aside keeps its alert showing.
const RECENT_SECONDS = 600;
const MAX_LISTED_ALERTS = 6;
const MAX_NAMED_CHANNELS = 3;
const MAX_NAMED_FEATURES = 5;

const DEGRADED_TEXT = {
  no_prices: "had no prices",
  stale_prices: "had stale prices",
  features_unavailable: "were ranked without stored features",
  model_failed: "fell back to upstream order because the model failed",
  session_unavailable: "could not see their session, and may repeat items",
};

// For each problem of a feature: its name, and the advice.
const DRIFT_TEXT = {
  absent: ["absent", "Training had values that requests now lack. Look for a renamed or dropped field."],
  unreadable: ["unreadable", "The model takes such values as absent. Look for a change of format."],
  out_of_range: ["out of range", "Values lie beyond all that training saw. Look for a change of unit."],
};

export const isOverBudget = ({ total, max_total: budget }) => budget != null && total > budget;

const bad = (title, advice) => ({ level: "bad", title, advice });
const warning = (title, advice) => ({ level: "warning", title, advice });

/** The feed's alerts as `{ level, title, advice }`, with "bad" ones before warnings. */
export function alertsOf(overview) {
  // Overdue views come before a floor that may be missed, because they can be its cause.
  const checks = [
    controllerAlerts,
    viewAlerts,
    channelAlerts,
    eventAlerts,
    rankerAlerts,
    experimentAlerts,
    driftAlerts,
    retrainingAlerts,
    archiveAlerts,
  ];
  const found = checks.flatMap((check) => [...check(overview)]);
  return ["bad", "warning"].flatMap((level) => found.filter((alert) => alert.level === level));
}

export function showBanner(overview) {
  const alerts = alertsOf(overview);
  if (alerts.length) showAlerts(alerts);
  else if (!overview.status.completeness.exposures) showHeadline("idle", "No exposures in this window yet");
  else if (!overview.rankers.pages_per_second) showHeadline("idle", "No pages in the last minute");
  else showHeadline("good", "Every floor and cap is on course");
}

/**
 * Show that a refresh failed. `age` is the age in seconds of the figures still shown, or null if none are.
 */
export function showOutage(error, age) {
  const serverAnswered = error.status !== 0;
  const stale = age === null ? "" : ` The figures below are ${duration(age)} old.`;
  const cause = serverAnswered ? sentence(error.message.split(";")[0]) + " " : "";
  const advice = `${cause}This page keeps trying.${stale}`;
  showAlerts([
    bad(serverAnswered ? "The server cannot give the figures" : "The server is unreachable", advice),
  ]);
}

function showAlerts([worst, ...others]) {
  const unlisted = others.length - MAX_LISTED_ALERTS;
  showHeadline(worst.level, worst.title, [
    h("li", {}, worst.advice),
    others
      .slice(0, MAX_LISTED_ALERTS)
      .map(({ level, title, advice }) => h("li", {}, badge(level, `${title}.`), " ", advice)),
    unlisted > 0 && h("li", {}, `And ${unlisted} more.`),
  ]);
}

function showHeadline(level, text, details = []) {
  Object.assign(byId("banner"), { hidden: false, className: level });
  show(byId("headline"), badge(level, text));
  show(byId("alerts"), details);
  document.title = level === "bad" || level === "warning" ? `(!) ${text} · mirec` : "mirec";
}

function* controllerAlerts({ status, bounds }) {
  const lag = status.completeness.lag_seconds;
  if (status.controller === "never_seen") {
    yield bad(
      "No controller has run",
      "Nothing is counted and floors are not pursued. Start mirec controller.",
    );
  } else if (status.controller === "silent") {
    yield bad(
      "The controller is silent",
      `Counts are ${duration(lag)} old. Caps and budgets still hold, but floors drift.`,
    );
  } else if (lag > MAX_LAG_SECONDS) {
    yield warning("Counting is behind", `The oldest unread event has waited ${duration(lag)}.`);
  }
  if (bounds.conflict) {
    yield bad(
      "Live bounds are ignored",
      `They clash with the settings file: ${bounds.conflict}. Revert them.`,
    );
  }
}

/** One alert for all the channels whose views are overdue, since one fault often affects many. */
function* viewAlerts({ status }) {
  const { channels } = status.completeness;
  const names = Object.keys(channels).filter((name) => channels[name].views_overdue);
  if (!names.length) return;
  const [its, itIs, share] =
    names.length === 1 ? ["its", "It is", "share"] : ["their", "They are", "shares"];
  yield warning(
    `Views of ${nameList(names, MAX_NAMED_CHANNELS)} are overdue`,
    `Far fewer exposure events are arriving than usual, or none. Check ${its} view tracking. ` +
      `${itIs} served as before, so ${its} ${share} may read too low.`,
  );
}

function* channelAlerts({ status }) {
  for (const [name, channel] of boundedIn(status.completeness)) {
    const { projected_share: projected, min_share: minShare, min_total: minTotal } = channel;
    const isShort = (expected, least) =>
      channel.status !== "idle" && expected != null && expected < MIN_COMPLETENESS * least;
    if (channel.status === "starved") {
      const least = [minShare > 0 && floor(minShare), minTotal > 0 && amount(minTotal)].filter(Boolean);
      const isGroup = !Object.hasOwn(status.completeness.channels, name);
      const cause = isGroup
        ? "Too few of its items are offered, or caps hold them back,"
        : "It sends too few candidates";
      yield bad(`${name} is starved`, `${cause} to meet its floor of ${least.join(" and ")}.`);
    } else if (isShort(projected, minShare)) {
      yield warning(
        `${name} may miss its floor`,
        `It is heading for ${percent(projected)}, not ${floor(minShare)}.`,
      );
    } else if (isShort(channel.projected_total, minTotal)) {
      yield warning(
        `${name} may miss its total`,
        `It is heading for ${amount(channel.projected_total)}, not ${amount(minTotal)}.`,
      );
    }
    if (isOverBudget(channel)) {
      yield warning(
        `${name} is over its budget`,
        `It has ${amount(channel.total)} of ${amount(channel.max_total)}, and mirec serves no more of it. ` +
          "The budget may have been lowered, or spent by pages that mirec did not fill.",
      );
    }
  }
}

function* eventAlerts({ status, now }) {
  const { losses } = status.completeness;
  const certainLoss = losses.find((loss) => !["restarted", "late"].includes(loss.kind));
  if (certainLoss) yield bad("Events of this window were lost", sentence(certainLoss.detail));
  else if (losses.length) yield warning("Events of this window may be lost", sentence(losses[0].detail));
  const setAside = status.events.latest_set_aside.find(({ at }) => now - secondsOf(at) < RECENT_SECONDS);
  if (setAside) yield warning("Some events were set aside", `For example: ${sentence(setAside.reason)}`);
}

function* rankerAlerts({ rankers }) {
  const { latency, degraded, light, model_errors, shed_per_second, pages_per_second } = rankers;
  const shed = shed_per_second / (shed_per_second + pages_per_second);
  if (shed > ALERT_FRACTION) {
    yield bad(
      "Rankers are overloaded",
      `In the last minute they refused ${percent(shed)} of requests. Add workers.`,
    );
  } else if (shed > 0) {
    yield warning("Rankers are near their limit", "In the last minute they refused a few requests.");
  }
  if (light > LIGHT_ALERT_FRACTION) {
    yield warning(
      "Pages are scored lightly",
      `In the last minute ${percent(light, 0)} skipped the full model to be on time. Add workers.`,
    );
  }
  for (const error of model_errors) yield warning("A new model was refused", sentence(error));
  if (latency && 1 - latency.within_budget > ALERT_FRACTION) {
    const slow = percent(1 - latency.within_budget);
    yield warning("Pages are slow", `In the last minute ${slow} took longer than ${latency.budget_ms} ms.`);
  }
  // `short_page` raises no alert, because it is the correct reply to a request with few candidates.
  const parts = Object.entries(degraded)
    .filter(([flag, fraction]) => flag !== "short_page" && fraction > ALERT_FRACTION)
    .map(([flag, fraction]) => `${percent(fraction, 0)} ${DEGRADED_TEXT[flag] ?? `were flagged ${flag}`}`);
  if (parts.length) {
    yield warning("Pages are degraded", `In the last minute ${parts.join("; ")}.`);
  }
}

/** One alert for all the features that have the same problem, and one for clicks. */
function* driftAlerts({ drift: { features, clicks } }) {
  for (const problem of new Set([...Object.keys(DRIFT_TEXT), ...features.map((drift) => drift.problem)])) {
    const [state, advice] = DRIFT_TEXT[problem] ?? [unknownWord(problem), "Compare requests with the logs."];
    const names = features.filter((drift) => drift.problem === problem).map((drift) => drift.feature);
    if (!names.length) continue;
    const [noun, verb] = names.length === 1 ? ["Feature", "is"] : ["Features", "are"];
    yield warning(`${noun} ${nameList(names, MAX_NAMED_FEATURES)} ${verb} mostly ${state}`, advice);
  }
  if (clicks?.drifted) {
    yield warning(
      `Clicks are far ${clicks.observed < clicks.predicted ? "below" : "above"} the model's predictions`,
      `A sample of ${count(clicks.items)} items got ${count(clicks.observed)}, where it predicted ` +
        `${count(clicks.predicted)}. Check how clicks and exposures are reported, then retrain.`,
    );
  }
}

function* experimentAlerts({ experiment }) {
  for (const { arm, channel, is_broken: isBroken, detail } of experiment?.over_cap ?? []) {
    yield (isBroken ? bad : warning)(`Arm ${arm} exceeds the cap on ${channel}`, detail);
  }
  for (const [arm, { completeness }] of Object.entries(experiment?.arms ?? {})) {
    const channels = completeness ? boundedIn(completeness) : [];
    const starved = channels.filter(([, { status }]) => status === "starved").map(([name]) => name);
    if (starved.length) {
      yield bad(
        `Arm ${arm} has too few candidates of ${nameList(starved, MAX_NAMED_CHANNELS)}`,
        "It will miss its floor unless the upstream sends more.",
      );
    }
  }
  if (experiment?.sample_ratio.mismatch) {
    yield warning(`The sample ratio of ${experiment.name} is mismatched`, experiment.verdict);
  }
}

function* retrainingAlerts({ retraining, models }) {
  const [latest] = models.runs;
  if (retraining?.state === "blocked") {
    yield warning("Retraining cannot run", sentence(retraining.detail));
  } else if (retraining && latest?.outcome === "refused") {
    yield warning("The latest training was refused", sentence(latest.reason));
  } else if (retraining && latest?.outcome === "failed") {
    yield warning("The latest training failed", sentence(latest.reason));
  }
}

function* archiveAlerts({ status: { archive } }) {
  if (archive?.error) {
    yield warning("Training logs cannot be written", sentence(archive.error));
  } else if (archive?.limited_by) {
    const causes = {
      reserve: `Their disk has ${(archive.free_bytes / 1e9).toFixed(1)} GB free. Free some space`,
      max_size: "Today's logs are near archive.max_size. Raise it",
    };
    const cause = causes[archive.limited_by] ?? `Look at archive.${archive.limited_by}`;
    yield warning(
      archive.logged ? `Only ${percent(archive.logged, 0)} of pages are logged` : "No pages are logged",
      `${cause}, or lower log_sample.`,
    );
  }
}
