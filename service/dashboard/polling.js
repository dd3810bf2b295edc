// What is known of one feed, and how often each part is fetched again.

import * as api from "./api.js";
import { Lineup } from "./legend.js";
import { clockOf } from "./format.js";

const HISTORY_SECONDS = 5;
// An estimate takes the controller real work.
const COSTS_SECONDS = 60;
const COSTS_RETRY_SECONDS = 10;

const seconds = () => performance.now() / 1000;

export class Watch {
  overview = null;
  points = [];
  windows = [];
  changes = [];
  costs = null;
  lineup = new Lineup();
  #readAt = 0;
  #historyDue = 0;
  #openWindow = null;
  #costsDue = 0;
  #costedBounds = null;

  get age() {
    return this.overview && seconds() - this.#readAt;
  }

  async readOverview(feed) {
    const overview = await api.read(feed.name, "overview");
    const { channels } = overview.bounds;
    // The list keeps the file's order; JavaScript would put names that look like numbers first.
    const names = [...new Set([...feed.channels, ...Object.keys(channels)])].filter((name) =>
      Object.hasOwn(channels, name),
    );
    if (feed.timezone !== this.feed?.timezone) this.clock = clockOf(feed);
    Object.assign(this, { feed, overview, names });
    this.lineup.follow(names);
    this.#readAt = seconds();
  }

  async readAll(feed, span) {
    await this.readOverview(feed);
    const bounds = JSON.stringify(this.overview.bounds);
    if (bounds !== this.#costedBounds) {
      [this.#costedBounds, this.costs, this.#costsDue, this.#historyDue] = [bounds, null, 0, 0];
    }
    this.points = (await api.read(feed.name, `series?span=${span}`)).points;
    const { start } = this.overview.status.completeness.window;
    if (seconds() >= this.#historyDue || start !== this.#openWindow) {
      this.#openWindow = start;
      this.windows = (await api.read(feed.name, "windows?limit=5")).windows;
      this.changes = (await api.read(feed.name, "audit?limit=4")).changes;
      this.#historyDue = seconds() + HISTORY_SECONDS;
    }
    // Not awaited: it can take seconds, and shows at the next refresh.
    if (seconds() >= this.#costsDue) this.#readCosts(bounds);
  }

  async #readCosts(bounds) {
    this.#costsDue = seconds() + COSTS_SECONDS;
    const costs = await api.estimate(this.feed.name, {}).catch(() => null);
    if (bounds !== this.#costedBounds) return;
    this.costs = costs;
    if (!costs?.sample_size) this.#costsDue = seconds() + COSTS_RETRY_SECONDS;
  }
}
