// Every channel's share beside its floor and cap.

import { byId, h, marked, show } from "./dom.js";
import { STATUSES, bounds, cap, count, floor, percent, price } from "./format.js";
import { costOf } from "./costs.js";

const SCALES = [0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1];

const COLUMNS = [
  { name: "Share", kind: "share", cell: ({ channel }) => percent(channel.share) },
  { name: "At close", cell: ({ channel }) => percent(channel.projected_share) },
  { name: "Floor", cell: ({ bound }) => [liveTag(bound, "min_share"), floor(bound.min_share)] },
  { name: "Cap", cell: ({ bound }) => [liveTag(bound, "max_share"), cap(bound.max_share)] },
  { name: "Exposures", cell: ({ channel }) => count(channel.exposures) },
  { name: "Click rate", cell: ({ channel }) => percent(channel.click_rate) },
  {
    name: "Price",
    hint: "Below zero promotes, above holds back",
    cell: ({ channel }) => price(channel.price),
  },
  {
    name: "Utility cost",
    hint: "Utility that the feed gives up for this channel's bounds",
    cell: ({ cost }) => cost,
  },
];

export function showChannels({ overview, lineup, names, costs }) {
  const { channels } = overview.status.completeness;
  const scale = scaleFor(Object.values(channels));
  const head = h(
    "tr",
    {},
    ["Channel", "Status"].map((words) => h("th", { scope: "col" }, words)),
    h("td", { class: "gauge-cell quiet" }, h("span", { class: "scale" }, [0, scale / 2, scale].map(tick))),
    COLUMNS.map(({ name, hint }) => h("th", { scope: "col", class: "number", title: hint }, name)),
  );
  const rows = names.map((name) => {
    const facts = {
      channel: channels[name],
      bound: overview.bounds.channels[name],
      cost: costOf(costs, name),
    };
    return row(name, facts, lineup, scale);
  });
  show(byId("channels"), h("thead", {}, head), h("tbody", {}, rows));
}

const tick = (share) => h("span", {}, `${Number((100 * share).toFixed(1))}%`);

/** One scale for all the rows, so that bars compare. */
function scaleFor(channels) {
  const marks = channels.flatMap((each) => [
    each.share,
    each.min_share,
    each.max_share % 1,
    each.projected_share ?? 0,
  ]);
  const furthest = Math.max(...marks) || 1;
  return SCALES.find((scale) => scale >= 1.05 * furthest) ?? 1;
}

function row(name, facts, lineup, scale) {
  const { level, label, meaning } = STATUSES[facts.channel.status];
  const choice = h("input", {
    type: "checkbox",
    value: name,
    checked: lineup.has(name),
    "aria-label": `Chart ${name}`,
  });
  return h(
    "tr",
    {},
    h(
      "th",
      { scope: "row" },
      lineup.isChoice ? h("label", { class: "option" }, choice, lineup.label(name)) : lineup.label(name),
    ),
    h("td", { class: "status", title: meaning }, marked(level, label)),
    h("td", { class: "gauge-cell" }, gauge(facts.channel, lineup.colourOf(name), scale)),
    COLUMNS.map(({ name, kind = "", cell }) =>
      h("td", { class: `number ${kind}`, "data-label": name }, cell(facts)),
    ),
  );
}

function gauge(channel, colour, scale) {
  const at = (share) => Math.min(1, share / scale).toFixed(4);
  const edges = [channel.min_share > 0 && "floored", channel.max_share < 1 && "capped"].filter(Boolean);
  return h(
    "div",
    { class: "gauge", role: "img", "aria-label": `${percent(channel.share)} against ${bounds(channel)}` },
    h("div", {
      class: `band ${edges.join(" ")}`,
      hidden: !edges.length,
      "--from": at(channel.min_share),
      "--to": at(channel.max_share),
    }),
    h("div", { class: "bar", "--share": at(channel.share), "--colour": colour }),
    channel.projected_share !== null && h("div", { class: "projected", "--at": at(channel.projected_share) }),
  );
}

function liveTag(bound, field) {
  const title = `Overrides the settings file, which has ${bounds(bound.file)}`;
  return bound.overridden.includes(field) && h("span", { class: "live", title }, "override");
}
