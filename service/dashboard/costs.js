// The controller's estimates, in words.

import { h, marked } from "./dom.js";
import { NONE, counted, percent, sentence } from "./format.js";

// Below this an estimate is noise.
const NEGLIGIBLE = 0.0005;

/** A channel's floor and cap cannot both bind, so their costs add up to that of the one that does. */
export function costOf(estimate, name) {
  const costs = (estimate?.bound_costs ?? []).filter(
    ({ channel, cost }) => channel === name && cost !== null,
  );
  return costs.length ? percent(costs.reduce((sum, { cost }) => sum + cost, 0)) : NONE;
}

export function describeEstimate({ feasible, reason, sample_size, utility_change: change }) {
  if (!feasible) return [marked("bad", "Supply cannot meet these bounds"), h("p", {}, sentence(reason))];
  if (change === null) return [marked("idle", "No estimate"), h("p", {}, sentence(reason))];
  const effect = `Utility would ${change < 0 ? "fall" : "rise"} by ${percent(Math.abs(change))}`;
  return [
    h("strong", {}, Math.abs(change) < NEGLIGIBLE ? "Utility would hardly change" : effect),
    h(
      "p",
      { class: "quiet" },
      `Once prices have settled. Estimated from ${counted(sample_size, "recent request")}.`,
    ),
  ];
}

export function shareChange({ shares }, name) {
  if (!Object.hasOwn(shares, name)) return null;
  return [`${percent(shares[name].now)} → `, h("strong", {}, percent(shares[name].then))];
}
