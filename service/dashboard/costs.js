// Formats the controller's cost estimates.

import { h, badge } from "./dom.js";
import { NONE, boundedIn, count, countWithNoun, percent, sentence } from "./format.js";

// An estimated relative change smaller than this is noise.
const MIN_UTILITY_CHANGE = 0.0005;

/**
 * The utility cost of a channel's or group's bounds. As a rule only one of them binds, so their sum is the
 * cost of that one.
 */
export function costOf(estimate, name) {
  const costs = [...(estimate?.bound_costs ?? []), ...(estimate?.total_costs ?? [])].filter(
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

export function shareChange({ shares, groups }, name) {
  const change = new Map(boundedIn({ channels: shares, groups })).get(name);
  if (!change) return null;
  const fromTo = (format, now, then) => [`${format(now)} → `, h("strong", {}, format(then))];
  return [
    fromTo(percent, change.now, change.then),
    change.total_now != null && h("p", { class: "quiet" }, fromTo(count, change.total_now, change.total_then)),
  ];
}
