// Which channels the charts show. Each has a colour and a shape of its own, and there are only so many.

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

export class Lineup {
  #seats = SHAPES.map(() => null);
  #channels = [];

  /** Starts again from the first channels if the feed's have changed. */
  follow(channels) {
    if (JSON.stringify(channels) === JSON.stringify(this.#channels)) return;
    this.#channels = channels;
    this.#seats = SHAPES.map((_, seat) => channels[seat] ?? null);
  }

  get isChoice() {
    return this.#channels.length > SHAPES.length;
  }

  get names() {
    return this.#channels.filter((name) => this.has(name));
  }

  has(name) {
    return this.#seats.includes(name);
  }

  seatOf(name) {
    return this.#seats.indexOf(name);
  }

  /** When every seat is taken, the newcomer gets the last. */
  toggle(name) {
    if (this.has(name)) this.#seats[this.seatOf(name)] = null;
    else this.#seats[this.has(null) ? this.seatOf(null) : SHAPES.length - 1] = name;
  }

  colourOf(name) {
    return this.has(name) ? `var(--series-${this.seatOf(name)})` : "var(--quiet)";
  }

  label(name) {
    const swatch = h("i", {
      class: `swatch ${SHAPES[this.seatOf(name)] ?? "unseated"}`,
      "--colour": this.colourOf(name),
    });
    return h("span", { class: "label" }, swatch, h("bdi", { title: name }, name));
  }
}
