// The card of a feed's experiment: the verdict, the lift over time, each arm's figures, and live changes.

import { changeExperiment } from "./api.js";
import { CONFIG, escaped, layout, resolveColour, wallClock } from "./charts.js";
import { byId, h, badge, show } from "./dom.js";
import { NONE, count, exactPercent, percent, price, secondsOf, sentence } from "./format.js";

const OUTCOME_LEVELS = { better: "good", worse: "bad", withheld: "warning" };
// A report is published at least twice a minute.
const STALE_SECONDS = 90;

const signed = (fraction) => (fraction > 0 ? "+" : "") + percent(fraction);
const colourOf = (index) => `var(--series-${index})`;

export function showExperiment({ overview, feed, clock, mayChange }) {
  const report = overview.experiment;
  byId("experiment-card").hidden = !report;
  if (!report) return;
  const arms = Object.entries(report.arms);
  const compared = arms.filter(([name]) => name !== report.control);
  const isStopped = report.state === "stopped";
  const isStale = !report.updated_at || overview.now - secondsOf(report.updated_at) > STALE_SECONDS;
  show(byId("experiment-title"), "Experiment ", h("bdi", {}, report.name));
  show(
    byId("experiment-state"),
    isStopped ? `Stopped: its users get ${report.control}` : `${exactPercent(report.coverage)}% of users enrolled`,
    isStale && " · no controller is updating these figures",
  );
  byId("experiment-form").hidden = !mayChange;
  byId("coverage").placeholder = exactPercent(report.coverage);
  show(byId("stop-experiment"), isStopped ? "Resume" : "Stop");
  const level = compared.map(([, arm]) => OUTCOME_LEVELS[arm.outcome]).find(Boolean);
  show(byId("verdict"), badge(level ?? "idle", report.verdict));
  show(byId("arms"), table(report, arms, feed.channels));
  show(
    byId("lift-key"),
    h("span", {}, `Lift in ${metricTitle(report.metric).toLowerCase()}, with its 95% interval:`),
    compared.map(([name], index) =>
      h("span", {}, h("i", { class: "key-line solid", "--colour": colourOf(index) }), h("bdi", {}, name)),
    ),
  );
  byId("lift-chart").hidden = !compared.length;
  if (window.Plotly && compared.length) draw(compared, clock, overview.now);
}

/** Wire up the controls. `shown` gives the feed's view, and `onChanged` is called after a change. */
export function startExperimentControls(shown, onChanged) {
  const change = async (body) => {
    const { feed, overview } = shown();
    try {
      await changeExperiment(feed.name, overview.experiment.name, body);
      byId("coverage").value = "";
      show(byId("experiment-failure"));
    } catch (error) {
      show(byId("experiment-failure"), sentence(error.message));
    }
    onChanged();
  };
  byId("experiment-form").onsubmit = (event) => {
    event.preventDefault();
    change({ coverage: byId("coverage").valueAsNumber / 100 });
  };
  byId("stop-experiment").onclick = () => {
    const { name, control, state } = shown().overview.experiment;
    const stopped = state !== "stopped";
    if (!stopped || confirm(`Stop ${name}? All of its users will get ${control}.`)) change({ stopped });
  };
}

function metricTitle(metric) {
  return metric === "click_rate" ? "Click rate" : `${metric.replace(/_(count|value)$/, " $1")} per user`;
}

function table(report, arms, channels) {
  const row = (title, cellOf) =>
    h(
      "tr",
      {},
      h("th", { scope: "row" }, title),
      arms.map(([, arm]) => h("td", { class: "number" }, cellOf(arm))),
    );
  const heading = (name) =>
    h("th", { scope: "col", class: "number" }, h("bdi", {}, name), name === report.control && " (control)");
  const metrics = Object.keys(report.arms[report.control].metrics);
  return h(
    "table",
    {},
    h("thead", {}, h("tr", {}, h("th", { scope: "col" }, "Arm"), ...arms.map(([name]) => heading(name)))),
    h(
      "tbody",
      {},
      row("Users", (arm) => count(arm.users)),
      row("Pages", (arm) => count(arm.pages)),
      row("Exposures", (arm) => count(arm.exposures)),
      metrics.map((metric) => row(metricTitle(metric), (arm) => metricCell(metric, arm.metrics[metric]))),
      channels.map((name) => row(["Share of ", h("bdi", {}, name)], (arm) => shareCell(name, arm))),
    ),
  );
}

function metricCell(metric, { value, lift, low, high }) {
  if (value === null) return NONE;
  const text = metric === "click_rate" ? percent(value, 2) : value.toLocaleString("en-GB", { maximumSignificantDigits: 4 });
  const interval = low === null ? "" : ` (${signed(low)} to ${signed(high)})`;
  return [lift !== null && h("span", { class: "quiet lift" }, signed(lift) + interval), text];
}

/** An arm that mirec fills also has its own price for the channel. */
function shareCell(name, { shares, completeness }) {
  const charged = completeness?.channels[name]?.price;
  return [charged ? h("span", { class: "quiet lift" }, `price ${price(charged)}`) : null, percent(shares[name])];
}

function draw(compared, clock, now) {
  const wallTime = wallClock(clock, now);
  const traces = compared.flatMap(([name, { history }], index) => {
    const color = resolveColour(colourOf(index));
    const x = history.map((point) => wallTime(point.at));
    const bounded = history.filter((point) => point.low !== null);
    const outline = [...bounded.map((each) => [each.at, each.high]), ...bounded.map((each) => [each.at, each.low]).reverse()];
    const band = { mode: "none", fill: "toself", fillcolor: color, opacity: 0.2, hoverinfo: "skip" };
    return [
      { ...band, x: outline.map(([at]) => wallTime(at)), y: outline.map(([, y]) => y) },
      { name: escaped(name), x, y: history.map((point) => point.lift), mode: "lines", line: { color }, yhoverformat: "+.1%" },
    ];
  });
  const times = compared.flatMap(([, { history }]) => history.map((point) => point.at));
  const last = times.length ? Math.max(...times) : now;
  const range = [Math.min(...times, last - 30), last].map(wallTime);
  const yaxis = { tickformat: "+.3~%", zeroline: true, zerolinecolor: resolveColour("var(--quiet)"), rangemode: "tozero" };
  Plotly.react("lift", traces, layout(range, times.length ? yaxis : { ...yaxis, range: [-0.1, 0.1] }), CONFIG);
}
