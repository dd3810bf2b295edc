// Keeps the page in step with the server.

import * as api from "./api.js";
import { showChannels } from "./channels.js";
import { showCharts } from "./charts.js";
import { byId, h, marked, show } from "./dom.js";
import { Editor } from "./editor.js";
import { showFirstSteps } from "./first-steps.js";
import { downloadWindows, showAudit, showWindows } from "./history.js";
import { showPositions } from "./positions.js";
import { startTheme } from "./theme.js";
import { showTiles } from "./tiles.js";
import { showOutage, showVerdict, troublesOf } from "./alerts.js";
import { Watch } from "./polling.js";
import { counted, sentence } from "./format.js";

const REFRESH_MS = 2000;
const PARTS = [showTiles, showFirstSteps, showChannels, showPositions, showWindows, showAudit, showCharts];

const watches = new Map();
let feeds = [];
let shown = null;
let round = 0;
let timer = null;

function watchOf({ name }) {
  if (!watches.has(name)) watches.set(name, new Watch());
  return watches.get(name);
}

function chosenFeed() {
  const name = new URLSearchParams(location.hash.slice(1)).get("feed");
  return feeds.find((feed) => feed.name === name) ?? feeds[0];
}

/** A newer call takes over from one that is still waiting for its replies. */
async function refresh() {
  const mine = ++round;
  clearTimeout(timer);
  const failure = await readServer().then(
    () => null,
    (error) => error,
  );
  if (mine !== round) return;
  if (failure?.status === 401 || (failure?.status === 403 && api.storedKey())) return askForKey(failure);
  timer = setTimeout(() => document.hidden || refresh(), REFRESH_MS);
  showPage(failure);
}

async function readServer() {
  const listed = await api.readFeeds();
  feeds = listed.feeds;
  const feed = chosenFeed();
  watchOf(feed).mayChange = listed.may_change;
  await watchOf(feed).readAll(feed, byId("span").value);
  // The others are needed only for their tabs, and take turns. One that fails must not hide this one.
  const others = feeds.filter((other) => other !== feed);
  const next = others[round % others.length];
  if (next)
    await watchOf(next)
      .readOverview(next)
      .catch(() => (watchOf(next).overview = null));
}

function showPage(failure) {
  const watch = feeds.length ? watchOf(chosenFeed()) : null;
  shown = watch?.overview ? watch : null;
  byId("sign-in").hidden = true;
  byId("forget-key").hidden = !api.storedKey();
  byId("feed").hidden = !shown;
  byId("feed").classList.toggle("stale", Boolean(failure));
  show(byId("feeds"), feeds.map(tab));
  show(
    byId("pulse"),
    failure ? "Not live" : shown && `Live · ${shown.clock.time(shown.overview.now)} ${shown.clock.zone}`,
  );
  if (failure) showOutage(failure, shown && shown.age);
  else if (shown) showVerdict(shown.overview);
  showFeed();
}

function showFeed() {
  if (!shown) return;
  show(byId("edit"), shown.mayChange ? "Change bounds" : "Try other bounds");
  for (const part of PARTS) part(shown);
}

function tab(feed) {
  const { overview } = watchOf(feed);
  const troubles = overview ? troublesOf(overview) : [];
  return h(
    "a",
    { href: `#${new URLSearchParams({ feed: feed.name })}`, "aria-current": feed === chosenFeed() && "page" },
    h("bdi", {}, feed.name),
    troubles.length > 0 && feeds.length > 1 && marked(troubles[0].level, counted(troubles.length, "problem")),
  );
}

function askForKey(refusal) {
  const why =
    refusal?.status === 401 ? "The server does not know that key." : refusal && sentence(refusal.message);
  show(byId("key-refusal"), api.storedKey() && why);
  api.storeKey(null);
  round += 1;
  clearTimeout(timer);
  shown = null;
  for (const id of ["feed", "verdict", "forget-key"]) byId(id).hidden = true;
  for (const id of ["feeds", "pulse"]) show(byId(id));
  byId("editor").close();
  byId("sign-in").hidden = false;
  byId("key").focus();
}

const editor = new Editor(refresh);
byId("edit").onclick = () => editor.open(shown);
byId("download").onclick = () => downloadWindows(shown.feed.name);
byId("span").onchange = refresh;
byId("forget-key").onclick = () => askForKey(null);
byId("channels").onchange = ({ target }) => {
  shown.lineup.toggle(target.value);
  showFeed();
};
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  api.storeKey(byId("key").value.trim(), { remember: byId("remember").checked });
  byId("key").value = "";
  refresh();
};
addEventListener("hashchange", refresh);
// A hidden tab costs the rankers nothing.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
startTheme(showFeed);
refresh();
