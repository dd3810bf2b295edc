// Share and price over time. The rest of the page works while Plotly loads, or if it never does.

import { byId, h, nothingYet, show } from "./dom.js";
import { SHAPES } from "./legend.js";

const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false };
// A window's first few exposures say nothing of its shares.
const MIN_PART_OF_PEAK = 0.02;

let latest = null;
let library = null;

export function showCharts(view) {
  latest = view;
  const labels = () => view.lineup.names.map((name) => view.lineup.label(name));
  const line = (kind, words) => h("span", {}, h("i", { class: `key-line ${kind}` }), words);
  show(byId("shares-key"), labels(), line("dashed", "floor"), line("dotted", "cap"));
  show(byId("prices-key"), labels());
  if (window.Plotly) draw(view);
  else library ??= loadLibrary();
}

function loadLibrary() {
  const say = (words) => ["shares", "prices"].forEach((id) => show(byId(id), words && nothingYet(words)));
  const script = h("script", { src: "static/plotly.min.js" });
  script.onload = () => {
    say(null);
    draw(latest);
  };
  script.onerror = () => {
    say("The chart library did not load.");
    script.remove();
    library = null;
  };
  return document.head.appendChild(script);
}

function draw({ points, lineup, clock, overview }) {
  const offset = clock.offsetSeconds(overview.now);
  const wallTime = (seconds) => new Date((seconds + offset) * 1000).toISOString().slice(0, -1);
  const range = [Math.min(points[0]?.at ?? Infinity, overview.now - 30), overview.now].map(wallTime);
  const peak = Math.max(1, ...points.map((point) => point.exposures));
  const telling = points.filter((point) => point.exposures >= Math.min(MIN_PART_OF_PEAK * peak, 200));
  const traces = (runs, field, format) =>
    lineup.names.map((name) => trace(name, lineup, runs, field, format, wallTime));

  const shares = layout(range, {
    tickformat: ".3~%",
    ...(telling.length ? { rangemode: "tozero" } : { range: [0, 1] }),
  });
  shares.shapes = lineup.names.flatMap((name) =>
    boundLines(overview.bounds.channels[name], lineup.colourOf(name)),
  );
  Plotly.react("shares", traces(broken(telling, true), "shares", ".2%"), shares, CONFIG);
  const prices = layout(range, {
    tickformat: ".3~g",
    zeroline: true,
    zerolinecolor: resolved("var(--quiet)"),
  });
  Plotly.react("prices", traces(broken(points, false), "prices", "+.3~g"), prices, CONFIG);
}

/** The points, with a null wherever the controller was away and, if asked, wherever a new window began. */
function broken(points, atWindows) {
  const steps = points.slice(1).map((point, index) => point.at - points[index].at);
  const usual = steps.toSorted((a, b) => a - b)[steps.length >> 1];
  return points.flatMap((point, index) => {
    const before = points[index - 1];
    const apart =
      before && (point.at - before.at > 5 * usual || (atWindows && point.exposures < before.exposures));
    return apart ? [null, point] : [point];
  });
}

function trace(name, lineup, points, field, format, wallTime) {
  const color = resolved(lineup.colourOf(name));
  return {
    // Plotly reads tags in text.
    name: name.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`),
    x: points.map((point) => point && wallTime(point.at)),
    y: points.map((point) => (point && Object.hasOwn(point[field], name) ? point[field][name] : null)),
    mode: "lines+markers",
    cliponaxis: false,
    line: { color, width: rem() / 8 },
    marker: { color, symbol: SHAPES[lineup.seatOf(name)], size: 0.62 * rem(), maxdisplayed: 5 },
    yhoverformat: format,
  };
}

function boundLines({ min_share, max_share }, colour) {
  const line = (y, dash) => ({
    ...{ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, layer: "below", opacity: 0.7 },
    line: { color: resolved(colour), width: 1.2, dash },
  });
  return [min_share > 0 && line(min_share, "6px,4px"), max_share < 1 && line(max_share, "2px,3px")].filter(
    Boolean,
  );
}

function layout(range, yaxis) {
  const [quiet, rule, card, ink] = ["quiet", "rule", "card", "ink"].map((name) => resolved(`var(--${name})`));
  const font = { family: getComputedStyle(document.body).fontFamily, size: 0.78 * rem() };
  const axis = { fixedrange: true, automargin: true, gridcolor: rule, zeroline: false, ticklabelstandoff: 6 };
  return {
    font: { ...font, color: quiet },
    paper_bgcolor: card,
    plot_bgcolor: card,
    margin: { l: 8, r: 8, t: 8, b: 8 },
    showlegend: false,
    dragmode: false,
    hovermode: "x",
    hoverlabel: { bgcolor: card, bordercolor: quiet, font: { ...font, color: ink } },
    xaxis: {
      ...axis,
      type: "date",
      range,
      showgrid: false,
      nticks: 5,
      tickangle: 0,
      tickformatstops: TIME_TICKS,
    },
    yaxis: { ...axis, nticks: 6, ...yaxis },
  };
}

const TIME_TICKS = [
  { dtickrange: [null, 59_000], value: "%H:%M:%S" },
  { dtickrange: [59_000, 86_000_000], value: "%H:%M" },
  { dtickrange: [86_000_000, null], value: "%e %b" },
];

const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

/** Plotly cannot read CSS variables, so the browser works the colour out. */
function resolved(colour) {
  const probe = document.body.appendChild(h("i", { hidden: true }));
  probe.style.color = colour;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}
