// Closed windows, and changes to the bounds.

import { readCsv } from "./api.js";
import { byId, h, marked, nothingYet, show } from "./dom.js";
import { NEAR_ENOUGH } from "./alerts.js";
import { NONE, bounds, count, percent, sentence } from "./format.js";

const MAX_NAMED = 2;

export function showWindows({ windows, lineup, clock, feed, overview }) {
  byId("download").disabled = !windows.length;
  if (!windows.length) return show(byId("windows"), nothingYet("No window has closed yet."));
  const slack = feed.page_size * Math.max(1, overview.rankers.workers);
  const share = ({ channels, exposures }, name) =>
    exposures && Object.hasOwn(channels, name) ? percent(channels[name].share) : NONE;
  const row = (closed) =>
    h(
      "tr",
      {},
      h("th", { scope: "row" }, clock.span(closed.window)),
      h("td", {}, outcome(closed, slack)),
      h("td", { class: "number" }, count(closed.exposures)),
      lineup.names.map((name) => h("td", { class: "number" }, share(closed, name))),
    );
  const head = h(
    "tr",
    {},
    ["Window", "Outcome"].map((words) => h("th", { scope: "col" }, words)),
    ["Exposures", ...lineup.names.map((name) => lineup.label(name))].map((words) =>
      h("th", { scope: "col", class: "number" }, words),
    ),
  );
  show(byId("windows"), h("table", {}, h("thead", {}, head), h("tbody", {}, windows.map(row))));
}

/** A cap allows `slack` exposures more than its share: one page for each worker. */
function outcome({ channels, exposures, losses }, slack) {
  if (!exposures) return marked("idle", "No traffic");
  const all = Object.entries(channels);
  const over = all.filter(([, channel]) => channel.exposures > channel.max_share * exposures + slack);
  const under = (part) =>
    all.filter(([, channel]) => channel.completeness !== null && channel.completeness < part);
  const faults = [
    ...over.map(([name]) => `${name} above its cap`),
    ...under(NEAR_ENOUGH).map(([name, channel]) => `${name} at ${percent(channel.completeness)} of floor`),
    ...(losses.length ? ["Events may be missing"] : []),
  ];
  if (!faults.length) return marked("good", under(1).length ? "Met within 1%" : "Met");
  const more = faults.length > MAX_NAMED ? ` and ${faults.length - MAX_NAMED} more` : "";
  return marked("warning", faults.slice(0, MAX_NAMED).join(", ") + more);
}

export function showAudit({ changes, clock }) {
  const entry = ({ at, who, action, channel, before, after }) =>
    h(
      "li",
      {},
      h("p", {}, h("strong", {}, h("bdi", {}, channel)), ` ${bounds(before)} → ${bounds(after)}`),
      h(
        "p",
        { class: "quiet" },
        `${action === "revert" ? "Reverted" : "Changed"} by ${who}, ${clock.moment(at)}`,
      ),
    );
  const none = "None yet: the settings file rules.";
  show(byId("audit"), changes.length ? h("ol", {}, changes.map(entry)) : nothingYet(none));
}

/** A plain link could not send the key. */
export async function downloadWindows(feedName) {
  try {
    const href = URL.createObjectURL(await readCsv(feedName));
    h("a", { href, download: `${feedName}-windows.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    show(byId("download-failure"));
  } catch (refusal) {
    show(byId("download-failure"), sentence(refusal.message));
  }
}
