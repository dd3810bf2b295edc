// Formats the controller's cost estimates.

import { h, badge } from "./dom.js";
import { NONE, countWithNoun, percent, sentence } from "./format.js";

// An estimated relative change smaller than this is noise.
const MIN_UTILITY_CHANGE = 0.0005;

/**
 * The utility cost of a channel's bounds. Its floor and cap cannot both bind, so their sum is the cost of the
 * one that does.
 */
export function costOf(estimate, name) {
  const costs = (estimate?.bound_costs ?? []).filter(
    ({ channel, cost }) => channel === name && cost !== null,
  );
  return costs.length ? percent(costs.reduce((sum, { cost }) => sum + cost, 0)) : NONE;
}

export function describeEstimate({ feasible, reason, sample_size, utility_change: change }) {
  if (!feasible) return [badge("bad", "Supply cannot meet these bounds"), h("p", {}, sentence(reason))];
  if (change === null) return [badge("idle", "No estimate"), h("p", {}, sentence(reason))];
  const effect = `Utility would ${change < 0 ? "fall" : "rise"} by ${percent(Math.abs(change))}`;
  return [
    h("strong", {}, Math.abs(change) < MIN_UTILITY_CHANGE ? "Utility would hardly change" : effect),
    h(
      "p",
      { class: "quiet" },
      `Once prices have settled. Estimated from ${countWithNoun(sample_size, "recent request")}.`,
    ),
  ];
}

export function shareChange({ shares }, name) {
  if (!Object.hasOwn(shares, name)) return null;
  return [`${percent(shares[name].now)} → `, h("strong", {}, percent(shares[name].then))];
}
