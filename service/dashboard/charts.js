// Charts of share and price over time. The rest of the page works even if Plotly is slow or fails to load.

import { byId, h, emptyState, show } from "./dom.js";
import { SHAPES } from "./legend.js";

export const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false };
// Shares are noise early in a window, so they are charted only once its exposures reach one of these.
const MIN_FRACTION_OF_PEAK = 0.02;
const ENOUGH_EXPOSURES = 200;
// A line is broken where two points are further apart than this many times the median step.
const MAX_STEP_FACTOR = 5;

let latestView = null;
let plotlyScript = null;

export function showCharts(view) {
  latestView = view;
  const labels = () => view.legend.names.map((name) => view.legend.label(name));
  const line = (kind, text) => h("span", {}, h("i", { class: `key-line ${kind}` }), text);
  show(byId("shares-key"), labels(), line("dashed", "floor"), line("dotted", "cap"));
  show(byId("prices-key"), labels());
  if (window.Plotly) draw(view);
  else plotlyScript ??= loadLibrary();
}

function loadLibrary() {
  const showMessage = (text) =>
    ["shares", "prices"].forEach((id) => show(byId(id), text && emptyState(text)));
  const script = h("script", { src: byId("chart-library").content });
  script.onload = () => {
    showMessage(null);
    draw(latestView);
  };
  script.onerror = () => {
    showMessage("The chart library did not load.");
    script.remove();
    plotlyScript = null;
  };
  return document.head.appendChild(script);
}

/** A function from epoch seconds to the time in the feed's zone, as Plotly takes it. */
export function wallClock(clock, now) {
  const offset = clock.offsetSeconds(now);
  return (seconds) => new Date((seconds + offset) * 1000).toISOString().slice(0, -1);
}

/** A name as Plotly must be given it, since it interprets HTML tags in text. */
export const escaped = (name) => name.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function draw({ points, legend, clock, overview, boundsOf }) {
  const wallTime = wallClock(clock, overview.now);
  const range = [Math.min(points[0]?.at ?? Infinity, overview.now - 30), overview.now].map(wallTime);
  const peak = Math.max(1, ...points.map((point) => point.exposures));
  const sharePoints = points.filter(
    (point) => point.exposures >= Math.min(MIN_FRACTION_OF_PEAK * peak, ENOUGH_EXPOSURES),
  );
  const traces = (series, field, format) =>
    legend.names.map((name) => trace(name, legend, series, field, format, wallTime));

  const shares = layout(range, {
    tickformat: ".3~%",
    ...(sharePoints.length ? { rangemode: "tozero" } : { range: [0, 1] }),
  });
  shares.shapes = legend.names.flatMap((name) => boundLines(boundsOf(name), legend.colourOf(name)));
  Plotly.react("shares", traces(withGaps(sharePoints, true), "shares", ".2%"), shares, CONFIG);
  const prices = layout(range, {
    tickformat: ".3~g",
    zeroline: true,
    zerolinecolor: resolveColour("var(--quiet)"),
  });
  Plotly.react("prices", traces(withGaps(points, false), "prices", "+.3~g"), prices, CONFIG);
}

/**
 * Insert a null, which breaks the line, wherever the controller recorded no points for a while and, with
 * `breakAtWindows`, wherever a new window began.
 */
function withGaps(points, breakAtWindows) {
  const steps = points.slice(1).map((point, index) => point.at - points[index].at);
  const medianStep = steps.toSorted((a, b) => a - b)[steps.length >> 1];
  return points.flatMap((point, index) => {
    const previous = points[index - 1];
    const isGap =
      previous &&
      (point.at - previous.at > MAX_STEP_FACTOR * medianStep ||
        (breakAtWindows && point.exposures < previous.exposures));
    return isGap ? [null, point] : [point];
  });
}

function trace(name, legend, points, field, format, wallTime) {
  const color = resolveColour(legend.colourOf(name));
  return {
    name: escaped(name),
    x: points.map((point) => point && wallTime(point.at)),
    y: points.map((point) => (point && Object.hasOwn(point[field], name) ? point[field][name] : null)),
    mode: "lines+markers",
    cliponaxis: false,
    line: { color, width: rem() / 8 },
    marker: { color, symbol: SHAPES[legend.seriesIndexOf(name)], size: 0.62 * rem(), maxdisplayed: 5 },
    yhoverformat: format,
  };
}

function boundLines({ min_share, max_share }, colour) {
  const line = (y, dash) => ({
    ...{ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, layer: "below", opacity: 0.7 },
    line: { color: resolveColour(colour), width: 1.2, dash },
  });
  return [min_share > 0 && line(min_share, "6px,4px"), max_share < 1 && line(max_share, "2px,3px")].filter(
    Boolean,
  );
}

export function layout(range, yaxis) {
  const [quiet, rule, card, ink] = ["quiet", "rule", "card", "ink"].map((name) =>
    resolveColour(`var(--${name})`),
  );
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

/** Have the browser compute a CSS colour, because Plotly cannot read CSS variables. */
export function resolveColour(colour) {
  const probe = document.body.appendChild(h("i", { hidden: true }));
  probe.style.color = colour;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}
