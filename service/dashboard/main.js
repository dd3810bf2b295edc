// The dashboard's entry point: polls the server, draws the selected feed and wires up the controls.

import * as api from "./api.js";
import { showChannels } from "./channels.js";
import { showCharts } from "./charts.js";
import { byId, h, badge, show } from "./dom.js";
import { Editor } from "./editor.js";
import { showExperiment, startExperimentControls } from "./experiment.js";
import { showFirstSteps } from "./first-steps.js";
import { downloadWindows, showAudit, showWindows } from "./history.js";
import { showModels } from "./models.js";
import { showPositions } from "./positions.js";
import { startTheme } from "./theme.js";
import { showTiles } from "./tiles.js";
import { showTotals } from "./totals.js";
import { showOutage, showBanner, alertsOf } from "./alerts.js";
import { FeedPoller } from "./polling.js";
import { countWithNoun, sentence } from "./format.js";

const REFRESH_MS = 2000;
const SECTIONS = [
  showTiles,
  showFirstSteps,
  showChannels,
  showTotals,
  showPositions,
  showModels,
  showWindows,
  showAudit,
  showCharts,
  showExperiment,
];

const pollers = new Map();
let feeds = [];
let shownFeed = null;
let refreshCount = 0;
let timer = null;

function pollerFor({ name }) {
  if (!pollers.has(name)) pollers.set(name, new FeedPoller());
  return pollers.get(name);
}

function chosenFeed() {
  const name = new URLSearchParams(location.hash.slice(1)).get("feed");
  return feeds.find((feed) => feed.name === name) ?? feeds[0];
}

/** Read from the server and redraw. A newer call supersedes one that is still waiting for replies. */
async function refresh() {
  const thisRefresh = ++refreshCount;
  clearTimeout(timer);
  const failure = await readServer().then(
    () => null,
    (error) => error,
  );
  if (thisRefresh !== refreshCount) return;
  if (failure?.status === 401 || (failure?.status === 403 && api.storedKey())) return askForKey(failure);
  timer = setTimeout(() => document.hidden || refresh(), REFRESH_MS);
  showPage(failure);
}

async function readServer() {
  const listed = await api.readFeeds();
  feeds = listed.feeds;
  const feed = chosenFeed();
  pollerFor(feed).mayChange = listed.may_change;
  await pollerFor(feed).readAll(feed, byId("span").value);
  // Other feeds are needed only for the alerts on their tabs, so each refresh reads one of them in rotation.
  // Its failure must not hide the selected feed.
  const others = feeds.filter((other) => other !== feed);
  const next = others[refreshCount % others.length];
  if (next)
    await pollerFor(next)
      .readOverview(next)
      .catch(() => (pollerFor(next).overview = null));
}

function showPage(failure) {
  const poller = feeds.length ? pollerFor(chosenFeed()) : null;
  shownFeed = poller?.overview ? poller : null;
  byId("sign-in").hidden = true;
  byId("forget-key").hidden = !api.storedKey();
  byId("feed").hidden = !shownFeed;
  byId("feed").classList.toggle("stale", Boolean(failure));
  show(byId("feeds"), feeds.map(tab));
  show(
    byId("live-status"),
    failure
      ? "Not live"
      : shownFeed && `Live · ${shownFeed.clock.time(shownFeed.overview.now)} ${shownFeed.clock.zone}`,
  );
  if (failure) showOutage(failure, shownFeed && shownFeed.age);
  else if (shownFeed) showBanner(shownFeed.overview);
  showFeed();
}

function showFeed() {
  if (!shownFeed) return;
  show(byId("edit"), shownFeed.mayChange ? "Change bounds" : "Try other bounds");
  for (const showSection of SECTIONS) showSection(shownFeed);
}

function tab(feed) {
  const { overview } = pollerFor(feed);
  const alerts = overview ? alertsOf(overview) : [];
  return h(
    "a",
    { href: `#${new URLSearchParams({ feed: feed.name })}`, "aria-current": feed === chosenFeed() && "page" },
    h("bdi", {}, feed.name),
    alerts.length > 0 && feeds.length > 1 && badge(alerts[0].level, countWithNoun(alerts.length, "problem")),
  );
}

function askForKey(error) {
  const reason =
    error?.status === 401 ? "The server does not know that key." : error && sentence(error.message);
  show(byId("key-error"), api.storedKey() && reason);
  api.storeKey(null);
  refreshCount += 1;
  clearTimeout(timer);
  shownFeed = null;
  for (const id of ["feed", "banner", "forget-key"]) byId(id).hidden = true;
  for (const id of ["feeds", "live-status"]) show(byId(id));
  byId("editor").close();
  byId("sign-in").hidden = false;
  byId("key").focus();
}

const editor = new Editor(refresh);
byId("edit").onclick = () => editor.open(shownFeed);
byId("download").onclick = () => downloadWindows(shownFeed.feed.name);
byId("span").onchange = refresh;
byId("forget-key").onclick = () => askForKey(null);
byId("channels").onchange = byId("groups").onchange = ({ target }) => {
  shownFeed.legend.toggle(target.value);
  showFeed();
};
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  api.storeKey(byId("key").value.trim(), { remember: byId("remember").checked });
  byId("key").value = "";
  refresh();
};
addEventListener("hashchange", refresh);
// Polling stops while the browser tab is hidden, to spare the rankers, and resumes here.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
startExperimentControls(
  () => shownFeed,
  () => {
    shownFeed?.expireHistory();
    refresh();
  },
);
startTheme(showFeed);
refresh();
