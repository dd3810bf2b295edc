// The tables of channels and of groups, with a gauge of each one's share against its floor and cap.

import { byId, h, badge, show } from "./dom.js";
import { STATUSES, bounds, cap, count, delay, floor, percent, price, unknownWord } from "./format.js";
import { costOf } from "./costs.js";

// The shares that the full width of a gauge can stand for.
const SCALES = [0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1];

const COLUMNS = [
  { name: "Share", kind: "share", cell: ({ channel }) => percent(channel.share) },
  { name: "At close", cell: ({ channel }) => percent(channel.projected_share) },
  { name: "Floor", cell: ({ bound }) => [overrideTag(bound, "min_share"), floor(bound.min_share)] },
  { name: "Cap", cell: ({ bound }) => [overrideTag(bound, "max_share"), cap(bound.max_share)] },
  { name: "Exposures", cell: ({ channel }) => count(channel.exposures) },
  { name: "Click rate", cell: ({ channel }) => percent(channel.click_rate) },
  {
    name: "Price",
    hint: "Below zero promotes, above holds back",
    cell: ({ channel }) => price(channel.price),
  },
  {
    name: "Utility cost",
    hint: "Utility that the feed gives up for these bounds",
    cell: ({ cost }) => cost,
  },
];

export function showChannels(view) {
  byId("groups-card").hidden = !view.groupNames.length;
  showTable("channels", "Channel", view.channelNames, view);
  showTable("groups", "Group", view.groupNames, view);
}

function showTable(id, title, names, { figuresOf, boundsOf, legend, costs }) {
  const scale = scaleFor(names.map(figuresOf));
  const head = h(
    "tr",
    {},
    [title, "Status"].map((text) => h("th", { scope: "col" }, text)),
    h("td", { class: "gauge-cell quiet" }, h("span", { class: "scale" }, [0, scale / 2, scale].map(tick))),
    COLUMNS.map(({ name, hint }) => h("th", { scope: "col", class: "number", title: hint }, name)),
  );
  const rows = names.map((name) => {
    const rowData = { channel: figuresOf(name), bound: boundsOf(name), cost: costOf(costs, name) };
    return row(name, rowData, legend, scale);
  });
  show(byId(id), h("thead", {}, head), h("tbody", {}, rows));
}

const tick = (share) => h("span", {}, `${Number((100 * share).toFixed(1))}%`);

/** The smallest scale that fits every channel. All rows share it, so that their bars can be compared. */
function scaleFor(channels) {
  const shares = channels.flatMap((channel) => [
    channel.share,
    channel.min_share,
    // A max_share of 1 means no cap, and must not widen the scale.
    channel.max_share % 1,
    channel.projected_share ?? 0,
  ]);
  const largest = Math.max(...shares) || 1;
  return SCALES.find((scale) => scale >= 1.05 * largest) ?? 1;
}

function row(name, rowData, legend, scale) {
  const { status } = rowData.channel;
  const { level, label, meaning } = STATUSES[status] ?? { level: "idle", label: unknownWord(status) };
  const checkbox = h("input", {
    type: "checkbox",
    value: name,
    checked: legend.has(name),
    "aria-label": `Chart ${name}`,
  });
  return h(
    "tr",
    {},
    h(
      "th",
      { scope: "row" },
      legend.isSelectable
        ? h("label", { class: "option" }, checkbox, legend.label(name))
        : legend.label(name),
      viewFigures(rowData.channel),
    ),
    h("td", { class: "status", title: meaning }, badge(level, label), overdueMark(rowData.channel)),
    h("td", { class: "gauge-cell" }, shareGauge(rowData.channel, legend.colourOf(name), scale)),
    COLUMNS.map(({ name, kind = "", cell }) =>
      h("td", { class: `number ${kind}`, "data-label": name }, cell(rowData)),
    ),
  );
}

/** A line with the channel's view rate and delay, or false if neither has been measured. */
function viewFigures({ view_rate: viewRate, view_delay_seconds: delaySeconds }) {
  const parts = [
    viewRate != null && `${percent(viewRate, viewRate < 0.1 ? 1 : 0)} seen`,
    delaySeconds != null && `${delay(delaySeconds)} delay`,
  ].filter(Boolean);
  const title = "Served items expected to be seen, and the median time until an exposure arrives";
  return parts.length > 0 && h("p", { class: "views quiet", title }, parts.join(" · "));
}

function overdueMark(channel) {
  const title = "Its exposure events have stopped or dropped, so its share may read too low";
  return channel.views_overdue && h("p", { class: "overdue", title }, badge("warning", "Views overdue"));
}

function shareGauge(channel, colour, scale) {
  const { share: value, projected_share: projected, min_share: low, max_share: high } = channel;
  const label = `${percent(value)} against ${bounds(channel)}`;
  return gauge({ value, projected, low, high: high < 1 ? high : null }, label, colour, scale);
}

/** A bar for `value` over a band from `low` to `high`. `high` and `projected` may be null. */
export function gauge({ value, projected, low, high }, label, colour, scale) {
  const toScale = (size) => Math.min(1, size / scale).toFixed(4);
  const edges = [low > 0 && "floored", high !== null && "capped"].filter(Boolean);
  return h(
    "div",
    { class: "gauge", role: "img", "aria-label": label },
    h("div", {
      class: `band ${edges.join(" ")}`,
      hidden: !edges.length,
      "--from": toScale(low),
      "--to": toScale(high ?? scale),
    }),
    h("div", { class: "bar", "--share": toScale(value), "--colour": colour }),
    projected !== null && h("div", { class: "projected", "--at": toScale(projected) }),
  );
}

export function overrideTag(bound, field) {
  const title = `Overrides the settings file, which has ${bounds(bound.file)}`;
  return bound.overridden.includes(field) && h("span", { class: "override", title }, "override");
}
