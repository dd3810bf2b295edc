// Example curl commands, shown until a feed has counted its first exposure.

import { pathOf, storedKey } from "./api.js";
import { byId, h, badge, show } from "./dom.js";

export function showFirstSteps({ feed, overview }) {
  const section = byId("first-steps");
  section.hidden = overview.status.events.exposures > 0 || overview.status.completeness.exposures > 0;
  if (section.hidden) return;
  const names = feed.channels.slice(0, 2);
  const channels = Object.fromEntries(
    names.map((name, index) => [name, [{ id: `item-${index + 1}`, score: 0.05 }]]),
  );
  const exposure = {
    type: "exposure",
    request_id: "first",
    item_id: "item-1",
    channel: names[0],
    position: 0,
  };
  const ranked = overview.rankers.pages_per_second > 0;
  const ask = "Ask for a page, with each channel's candidates";
  show(
    section,
    h("h2", {}, "Nothing has been counted yet"),
    h(
      "ol",
      {},
      step(
        ranked ? [`${ask}. `, badge("good", "Done")] : ask,
        curl(feed, "rank", { request_id: "first", channels }),
      ),
      feed.count === "viewed" &&
        step("Report each item that the user saw", curl(feed, "events", { events: [exposure] })),
    ),
  );
}

const step = (text, command) => h("li", {}, h("p", {}, text), h("pre", {}, command));

const shellQuote = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

function curl(feed, route, body) {
  const key = storedKey() ? ' -H "Authorization: Bearer $MIREC_KEY"' : "";
  const url = new URL(pathOf(feed.name, route), location.href).href;
  return `curl ${shellQuote(url)}${key} \\\n  -d ${shellQuote(JSON.stringify(body))}`;
}
