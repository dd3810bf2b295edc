// The table of budgets and of floors on totals, for the channels and groups that have them.

import { byId, h, show } from "./dom.js";
import { gauge, overrideTag } from "./channels.js";
import { NONE, amount, hasTotals, percent, price } from "./format.js";

const COLUMNS = [
  { name: "So far", kind: "share", cell: ({ figures }) => amount(figures.total) },
  { name: "At close", cell: ({ figures }) => amount(figures.projected_total) },
  {
    name: "At least",
    cell: ({ figures, bound }) => [overrideTag(bound, "min_total"), amount(figures.min_total || null)],
  },
  {
    name: "At most",
    cell: ({ figures, bound }) => [overrideTag(bound, "max_total"), amount(figures.max_total)],
  },
  {
    name: "Spent",
    cell: ({ figures }) => (figures.max_total ? percent(figures.total / figures.max_total) : NONE),
  },
  { name: "Price of one", cell: ({ figures }) => price(figures.cost_price ?? figures.price) },
];

export function showTotals({ figuresOf, boundsOf, legend, names }) {
  const listed = names.filter((name) => hasTotals(figuresOf(name)));
  byId("totals-card").hidden = !listed.length;
  const head = h(
    "tr",
    {},
    ["Name", "Counts"].map((text) => h("th", { scope: "col" }, text)),
    h("td", { class: "gauge-cell" }),
    COLUMNS.map(({ name }) => h("th", { scope: "col", class: "number" }, name)),
  );
  const row = (name) => {
    const rowData = { figures: figuresOf(name), bound: boundsOf(name) };
    return h(
      "tr",
      {},
      h("th", { scope: "row" }, legend.label(name)),
      h("td", { class: "status" }, h("bdi", {}, rowData.figures.cost ?? "exposures")),
      h("td", { class: "gauge-cell" }, totalGauge(rowData.figures, legend.colourOf(name))),
      COLUMNS.map(({ name, kind = "", cell }) =>
        h("td", { class: `number ${kind}`, "data-label": name }, cell(rowData)),
      ),
    );
  };
  show(byId("totals"), h("thead", {}, head), h("tbody", {}, listed.map(row)));
}

/** Totals are in different units, so each gauge has its own scale. */
function totalGauge({ total, projected_total: projected, min_total: low, max_total: high }, colour) {
  const scale = 1.1 * Math.max(total, low, high ?? 0) || 1;
  const label = `${amount(total)} of ${amount(high ?? low)}`;
  return gauge({ value: total, projected, low, high }, label, colour, scale);
}
