// The dialog that changes floors and caps. Refreshes leave it alone, so nothing typed is ever lost.

import * as api from "./api.js";
import { describeEstimate, shareChange } from "./costs.js";
import { byId, h, marked, show } from "./dom.js";
import { bounds, sentence, typedPercent } from "./format.js";

const TYPING_PAUSE_MS = 500;
const FIELDS = [
  { key: "min_share", name: "Floor", unbounded: 0 },
  { key: "max_share", name: "Cap", unbounded: 1 },
];

class ChannelRow {
  constructor(name, bound, label, edited) {
    Object.assign(this, { name, bound, reverting: false });
    this.inputs = FIELDS.map((field) =>
      h("input", {
        inputmode: "decimal",
        autocomplete: "off",
        placeholder: "none",
        "aria-label": `${field.name} of ${name}, in percent`,
      }),
    );
    this.outcome = h("td", { class: "number outcome", "data-label": "Share" });
    const revert = h(
      "button",
      { type: "button", "aria-label": `Revert ${name} to the settings file` },
      "Revert",
    );
    revert.onclick = () => {
      this.#fill(bound.file);
      this.reverting = true;
      edited();
    };
    this.element = h(
      "tr",
      {},
      h("th", { scope: "row" }, label),
      FIELDS.map((field, at) => h("td", { "data-label": field.name }, this.inputs[at], " %")),
      h(
        "td",
        { class: "from-file quiet", "data-label": "Settings file:" },
        bounds(bound.file),
        bound.overridden.length > 0 && revert,
      ),
      this.outcome,
    );
    this.element.oninput = () => {
      // After a revert the fields differ from what is in force, so they are saved as an ordinary change.
      this.reverting = false;
      edited();
    };
    this.#fill(bound);
  }

  #fill(shares) {
    FIELDS.forEach(({ key, unbounded }, at) => {
      this.inputs[at].value = shares[key] === unbounded ? "" : typedPercent(shares[key]);
    });
  }

  /** Only the bounds that differ from those in force, so that another operator's change is not undone. */
  change() {
    const entries = FIELDS.map(({ key, unbounded }, at) => {
      const share = shareFrom(this.inputs[at].value, unbounded);
      this.inputs[at].ariaInvalid = Number.isNaN(share);
      return [key, share];
    });
    const differs = ([key, share]) => typedPercent(share) !== typedPercent(this.bound[key]);
    return this.reverting ? {} : Object.fromEntries(entries.filter(differs));
  }
}

/** Takes 7.5, 7,5 and 7.5%. NaN unless it is a percentage. */
function shareFrom(text, unbounded) {
  const digits = text.trim().replace(/\s*%$/, "").replace(",", ".");
  if (!digits) return unbounded;
  return /^(\d+\.?\d*|\.\d+)(e-\d+)?$/.test(digits) && digits <= 100
    ? Number((digits / 100).toPrecision(12))
    : NaN;
}

export class Editor {
  #rows = [];
  #timer = null;
  #edition = 0;

  constructor(saved) {
    byId("cancel").onclick = () => byId("editor").close();
    byId("editor").onclose = () => this.#forgetEstimate();
    byId("bounds-form").onsubmit = async (event) => {
      event.preventDefault();
      if (await this.#save()) saved();
    };
  }

  open({ feed, overview, lineup, names, mayChange }) {
    Object.assign(this, { feed: feed.name, mayChange });
    this.#rows = names.map(
      (name) =>
        new ChannelRow(name, overview.bounds.channels[name], lineup.label(name), () => this.#edited()),
    );
    const head = ["Channel", "Floor", "Cap", "Settings file"].map((words) =>
      h("th", { scope: "col" }, words),
    );
    byId("bounds").replaceChildren(
      h("thead", {}, h("tr", {}, head, h("th", { scope: "col", class: "number" }, "Share, now → then"))),
      h(
        "tbody",
        {},
        this.#rows.map((row) => row.element),
      ),
    );
    show(byId("editor-title"), "Floors and caps of ", h("bdi", {}, feed.name));
    show(
      byId("editor-note"),
      mayChange ? "In force within seconds, until reverted." : "Saving needs an admin key.",
    );
    this.#edited();
    byId("editor").showModal();
    this.#rows[0].inputs[0].focus();
  }

  #proposal() {
    const changes = this.#rows
      .map((row) => [row.name, row.change()])
      .filter(([, change]) => Object.keys(change).length);
    const revert = this.#rows.filter((row) => row.reverting).map((row) => row.name);
    const mistyped = changes.find(([, change]) => Object.values(change).some(Number.isNaN))?.[0];
    const isEmpty = !changes.length && !revert.length;
    return { body: { channels: Object.fromEntries(changes), revert }, mistyped, isEmpty };
  }

  #edited() {
    this.#forgetEstimate();
    const { body, mistyped, isEmpty } = this.#proposal();
    byId("save").disabled = !this.mayChange || isEmpty || mistyped !== undefined;
    if (mistyped !== undefined)
      return say(marked("bad", `The bounds of ${mistyped} must be numbers from 0 to 100.`));
    if (isEmpty)
      return say(
        h("p", { class: "quiet" }, "Change a floor or a cap to see what it would cost, before you save it."),
      );
    say(h("p", { class: "quiet" }, "Estimating from recent requests…"));
    this.#timer = setTimeout(() => this.#estimate(body), TYPING_PAUSE_MS);
  }

  #forgetEstimate() {
    clearTimeout(this.#timer);
    this.#edition += 1;
    for (const row of this.#rows) show(row.outcome);
  }

  async #estimate(body) {
    const edition = this.#edition;
    const answer = await api.estimate(this.feed, body).catch((refusal) => refusal);
    if (edition !== this.#edition) return;
    if (answer.status === 422) {
      byId("save").disabled = true;
      say(marked("bad", "These bounds cannot all hold"), h("p", {}, sentence(answer.message)));
    } else if (answer instanceof api.Refusal) {
      say(marked("warning", "No estimate"), h("p", {}, sentence(answer.message)));
    } else {
      say(describeEstimate(answer));
      for (const row of this.#rows) show(row.outcome, shareChange(answer, row.name));
    }
  }

  async #save() {
    this.#forgetEstimate();
    try {
      await api.saveBounds(this.feed, this.#proposal().body);
    } catch (refusal) {
      say(
        marked("bad", refusal.status ? "Not saved" : "It may not have been saved"),
        h("p", {}, sentence(refusal.message)),
      );
      return false;
    }
    byId("editor").close();
    return true;
  }
}

const say = (...children) => show(byId("estimate"), children);
