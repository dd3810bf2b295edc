// Fetches one feed's data from the server, each part at its own interval.

import * as api from "./api.js";
import { Legend } from "./legend.js";
import { boundedIn, clockOf } from "./format.js";

const HISTORY_INTERVAL_SECONDS = 5;
const LISTED_CHANGES = 4;
// Estimates are expensive for the controller, so they are requested rarely.
const COSTS_INTERVAL_SECONDS = 60;
const COSTS_RETRY_SECONDS = 10;

const nowSeconds = () => performance.now() / 1000;

/** The latest data of one feed. The page's sections are drawn from its fields. */
export class FeedPoller {
  overview = null;
  points = [];
  windows = [];
  changes = [];
  costs = null;
  legend = new Legend();
  #readAt = 0;
  #historyDue = 0;
  #openWindow = null;
  #costsDue = 0;
  #boundsOfCosts = null;

  /** Seconds since the overview was read, or null if there is none. */
  get age() {
    return this.overview && nowSeconds() - this.#readAt;
  }

  /** Have the next refresh read the closed windows and the audit again. */
  expireHistory() {
    this.#historyDue = 0;
  }

  async readOverview(feed) {
    const overview = await api.read(feed.name, "overview");
    // Take the order from `feed`, because an object's keys put names that look like integers first.
    const ordered = (names = [], table = {}) =>
      [...new Set([...names, ...Object.keys(table)])].filter((name) => Object.hasOwn(table, name));
    const channelNames = ordered(feed.channels, overview.bounds.channels);
    const groupNames = ordered(feed.groups, overview.bounds.groups);
    const names = [...channelNames, ...groupNames];
    const figures = new Map(boundedIn(overview.status.completeness));
    const bounds = new Map(boundedIn(overview.bounds));
    if (feed.timezone !== this.feed?.timezone) this.clock = clockOf(feed);
    Object.assign(this, { feed, overview, channelNames, groupNames, names });
    this.figuresOf = (name) => figures.get(name);
    this.boundsOf = (name) => bounds.get(name);
    this.legend.setChannels(names);
    this.#readAt = nowSeconds();
  }

  async readAll(feed, span) {
    await this.readOverview(feed);
    const bounds = JSON.stringify(this.overview.bounds);
    if (bounds !== this.#boundsOfCosts) {
      this.#boundsOfCosts = bounds;
      this.costs = null;
      this.#costsDue = 0;
      this.#historyDue = 0;
    }
    this.points = (await api.read(feed.name, `series?span=${span}`)).points;
    const { start } = this.overview.status.completeness.window;
    if (nowSeconds() >= this.#historyDue || start !== this.#openWindow) {
      this.#openWindow = start;
      this.windows = (await api.read(feed.name, "windows?limit=5")).windows;
      const audit = await api.read(feed.name, `audit?limit=${LISTED_CHANGES}`);
      const changes = [...audit.changes, ...(audit.experiments ?? []), ...(audit.blocks ?? [])];
      this.changes = changes.sort((a, b) => b.at.localeCompare(a.at)).slice(0, LISTED_CHANGES);
      this.#historyDue = nowSeconds() + HISTORY_INTERVAL_SECONDS;
    }
    // Not awaited, because it can take seconds. The result is shown at the next refresh.
    if (nowSeconds() >= this.#costsDue) this.#readCosts(bounds);
  }

  async #readCosts(bounds) {
    this.#costsDue = nowSeconds() + COSTS_INTERVAL_SECONDS;
    const costs = await api.estimate(this.feed.name, {}).catch(() => null);
    if (bounds !== this.#boundsOfCosts) return;
    this.costs = costs;
    if (!costs?.sample_size) this.#costsDue = nowSeconds() + COSTS_RETRY_SECONDS;
  }
}
