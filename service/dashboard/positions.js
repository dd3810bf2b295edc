// The table of each channel's share of the exposures at each position on the page.

import { byId, h, emptyState, show } from "./dom.js";
import { NONE, count } from "./format.js";

export function showPositions({ overview, legend, channelNames }) {
  const { positions } = overview.status;
  const lists = Object.values(positions);
  const slots = [...Array(Math.max(0, ...lists.map((list) => list.length))).keys()];
  const totals = slots.map((slot) => lists.reduce((sum, list) => sum + (list[slot] ?? 0), 0));
  if (!overview.status.completeness.exposures)
    return show(byId("positions"), emptyState("No exposures yet."));
  if (!totals.some(Boolean)) {
    return show(byId("positions"), emptyState("Send each exposure's position to see this."));
  }
  const cell = (name, slot) => {
    const exposures = positions[name][slot] ?? 0;
    const fraction = exposures / (totals[slot] || 1);
    const title = `${count(exposures)} of ${count(totals[slot])}`;
    return h(
      "td",
      { "--fraction": fraction.toFixed(2), title },
      exposures ? Math.round(100 * fraction) : NONE,
    );
  };
  const row = (name) =>
    h(
      "tr",
      { "--colour": legend.colourOf(name) },
      h("th", { scope: "row" }, legend.label(name)),
      slots.map((slot) => cell(name, slot)),
    );
  const head = h(
    "tr",
    {},
    h("th", { scope: "col" }, "Slot"),
    slots.map((slot) => h("th", { scope: "col" }, slot)),
  );
  const rows = channelNames.filter((name) => legend.has(name)).map(row);
  show(byId("positions"), h("table", {}, h("thead", {}, head), h("tbody", {}, rows)));
}
