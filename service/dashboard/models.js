// The card of a feed's models: what retraining is doing, the latest training runs, and the kept models.

import { byId, h, badge, emptyState, show } from "./dom.js";
import { NONE, count, duration, sentence, unknownWord } from "./format.js";

const MAX_LISTED_RUNS = 8;
const OUTCOMES = {
  accepted: ["good", "Accepted"],
  forced: ["warning", "Forced"],
  refused: ["warning", "Refused"],
  failed: ["bad", "Failed"],
};

export function showModels({ overview, clock }) {
  const { models, retraining, rankers, drift, now } = overview;
  byId("models-card").hidden = !(retraining || models.runs.length || models.kept.length || models.error);
  show(byId("retraining"), retraining ? describeRetraining(retraining, now) : "Retraining is off");
  const runs = models.runs.slice(0, MAX_LISTED_RUNS);
  const table = h(
    "table",
    {},
    h("thead", {}, head()),
    h("tbody", {}, ...runs.map((run) => row(run, models.kept, rankers.models, clock))),
  );
  const nothing = models.error ? sentence(models.error) : "No training run is recorded.";
  show(byId("runs"), runs.length ? table : emptyState(nothing));
  const { clicks } = drift;
  show(
    byId("models-note"),
    models.kept.length > 0 && h("span", {}, `Kept: ${models.kept.join(", ")}`),
    rankers.live &&
      h("span", {}, `Learned live: ${count(rankers.live.events)} events, ${count(rankers.live.items)} items`),
    clicks &&
      h(
        "span",
        {},
        `Clicks on ${count(clicks.items)} sampled items: ${count(clicks.observed)} observed, ` +
          `${count(clicks.predicted)} predicted`,
      ),
  );
}

function describeRetraining({ state, detail, next_at: nextAt }, now) {
  if (state === "scheduled") return `Next training in ${duration(nextAt - now)}`;
  if (state === "training") return badge("rising", "Training now");
  if (state === "waiting") return `Waiting: ${detail}`;
  return state === "blocked" ? badge("warning", "Retraining cannot run") : unknownWord(state);
}

function head() {
  const figures = ["Pages", "AUC", "Previous AUC", "Log loss", "Previous log loss", "Constant guess"];
  return h(
    "tr",
    {},
    ["Trained", "Model", "Outcome"].map((text) => h("th", { scope: "col" }, text)),
    figures.map((text) => h("th", { scope: "col", class: "number" }, text)),
  );
}

function row({ ended_ms: ended, outcome, reason, model, pages, comparison }, kept, inUse, clock) {
  const isKept = outcome !== "refused" && kept.includes(model);
  const { new: trained, current, constant, action } = comparison ?? {};
  const figures = [
    pages ? count(pages) : NONE,
    ...[trained, current].map((each) => each?.auc?.toFixed(3) ?? NONE),
    ...[trained, current, constant].map((each) => each?.log_loss.toFixed(4) ?? NONE),
  ];
  const measured = comparison && `${action}, on ${count(comparison.rows)} items seen`;
  return h(
    "tr",
    {},
    h("th", { scope: "row" }, clock.moment(new Date(ended).toISOString())),
    h("td", {}, model ?? NONE, isKept && inUse.includes(model) && h("strong", {}, " in use")),
    h(
      "td",
      { class: "outcome" },
      badge(...(OUTCOMES[outcome] ?? ["idle", unknownWord(outcome)])),
      reason && h("p", { class: "quiet" }, sentence(reason)),
    ),
    figures.map((text, index) => h("td", { class: "number", title: index > 0 && measured }, text)),
  );
}
