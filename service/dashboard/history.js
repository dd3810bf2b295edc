// The table of closed windows, and the audit log of live changes.

import { readCsv } from "./api.js";
import { byId, h, badge, emptyState, show } from "./dom.js";
import { MIN_COMPLETENESS, isOverBudget } from "./alerts.js";
import { NONE, boundedIn, bounds, count, exactPercent, percent, sentence } from "./format.js";

const MAX_LISTED_FAULTS = 2;
const ACTIONS = { revert: "Reverted", block: "Blocked", lift: "Unblocked" };

export function showWindows({ windows, legend, clock, feed, overview }) {
  byId("download").disabled = !windows.length;
  if (!windows.length) return show(byId("windows"), emptyState("No window has closed yet."));
  const slack = feed.page_size * Math.max(1, overview.rankers.workers);
  const share = (closed, name) =>
    closed.exposures ? percent(new Map(boundedIn(closed)).get(name)?.share) : NONE;
  const row = (closed) =>
    h(
      "tr",
      {},
      h("th", { scope: "row" }, clock.span(closed.window)),
      h("td", {}, outcome(closed, slack)),
      h("td", { class: "number" }, count(closed.exposures)),
      legend.names.map((name) => h("td", { class: "number" }, share(closed, name))),
    );
  const head = h(
    "tr",
    {},
    ["Window", "Outcome"].map((text) => h("th", { scope: "col" }, text)),
    ["Exposures", ...legend.names.map((name) => legend.label(name))].map((text) =>
      h("th", { scope: "col", class: "number" }, text),
    ),
  );
  show(byId("windows"), h("table", {}, h("thead", {}, head), h("tbody", {}, windows.map(row))));
}

/**
 * A badge that says whether a closed window met its bounds. A channel may exceed its cap by `slack`
 * exposures, which is one page for each worker.
 */
function outcome(closed, slack) {
  const { exposures, losses } = closed;
  if (!exposures) return badge("idle", "No traffic");
  const all = boundedIn(closed);
  const over = all.filter(([, channel]) => channel.exposures > channel.max_share * exposures + slack);
  const under = (fraction) =>
    all.filter(([, channel]) => channel.completeness !== null && channel.completeness < fraction);
  const faults = [
    ...over.map(([name]) => `${name} above its cap`),
    ...all.filter(([, channel]) => isOverBudget(channel)).map(([name]) => `${name} over its budget`),
    ...under(MIN_COMPLETENESS).map(
      ([name, channel]) => `${name} at ${percent(channel.completeness)} of floor`,
    ),
    ...(losses.length ? ["Events may be missing"] : []),
  ];
  if (!faults.length) return badge("good", under(1).length ? "Met within 1%" : "Met");
  const more = faults.length > MAX_LISTED_FAULTS ? ` and ${faults.length - MAX_LISTED_FAULTS} more` : "";
  return badge("warning", faults.slice(0, MAX_LISTED_FAULTS).join(", ") + more);
}

export function showAudit({ changes, clock }) {
  const controls = ({ coverage, stopped }) => (stopped ? "stopped" : `coverage ${exactPercent(coverage)}%`);
  const entry = ({ at, who, action, channel, experiment, item, until, before, after }) => {
    const describe = experiment ? controls : bounds;
    const blocked = until ? `off every page until ${clock.moment(until)}` : "off every page";
    const change = before ? `${describe(before)} → ${describe(after)}` : action === "block" ? blocked : "allowed";
    return h(
      "li",
      {},
      h("p", {}, h("strong", {}, h("bdi", {}, item ?? experiment ?? channel)), ` ${change}`),
      h("p", { class: "quiet" }, `${ACTIONS[action] ?? "Changed"} by ${who}, ${clock.moment(at)}`),
    );
  };
  const none = "None yet: the settings file rules.";
  show(byId("audit"), changes.length ? h("ol", {}, changes.map(entry)) : emptyState(none));
}

/** Fetch the CSV and save it from a blob, because a plain link could not send the key. */
export async function downloadWindows(feedName) {
  try {
    const href = URL.createObjectURL(await readCsv(feedName));
    h("a", { href, download: `${feedName}-windows.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    show(byId("download-failure"));
  } catch (error) {
    show(byId("download-failure"), sentence(error.message));
  }
}
