// The charts' legend: which channels and groups are charted, and the colour and marker shape of each.

import { h } from "./dom.js";

export const SHAPES = [
  "circle",
  "square",
  "diamond",
  "triangle-up",
  "triangle-down",
  "cross",
  "pentagon",
  "star",
];

/** Assigns channels to a fixed number of series, one for each shape. Other channels are not charted. */
export class Legend {
  // The channel in each series, or null if the series is free.
  #series = SHAPES.map(() => null);
  #channels = [];

  /** Set the feed's channels. If they have changed, the selection is reset to the first ones. */
  setChannels(channels) {
    if (JSON.stringify(channels) === JSON.stringify(this.#channels)) return;
    this.#channels = channels;
    this.#series = SHAPES.map((_, index) => channels[index] ?? null);
  }

  /** Whether there are more channels than series, so that the operator chooses which to chart. */
  get isSelectable() {
    return this.#channels.length > SHAPES.length;
  }

  get names() {
    return this.#channels.filter((name) => this.has(name));
  }

  has(name) {
    return this.#series.includes(name);
  }

  seriesIndexOf(name) {
    return this.#series.indexOf(name);
  }

  /** Add a channel to the charts or remove it. If no series is free, it replaces the last one. */
  toggle(name) {
    if (this.has(name)) this.#series[this.seriesIndexOf(name)] = null;
    else this.#series[this.has(null) ? this.seriesIndexOf(null) : SHAPES.length - 1] = name;
  }

  colourOf(name) {
    return this.has(name) ? `var(--series-${this.seriesIndexOf(name)})` : "var(--quiet)";
  }

  label(name) {
    const swatch = h("i", {
      class: `swatch ${SHAPES[this.seriesIndexOf(name)] ?? "uncharted"}`,
      "--colour": this.colourOf(name),
    });
    return h("span", { class: "label" }, swatch, h("bdi", { title: name }, name));
  }
}
