// The dialog for changing floors and caps. Refreshes do not redraw it, so typed values are never lost.

import * as api from "./api.js";
import { describeEstimate, shareChange } from "./costs.js";
import { byId, h, badge, show } from "./dom.js";
import { bounds, sentence, exactPercent } from "./format.js";

const DEBOUNCE_MS = 500;
const FIELDS = [
  { key: "min_share", name: "Floor", unbounded: 0 },
  { key: "max_share", name: "Cap", unbounded: 1 },
];

/** One channel's row in the dialog: its floor and cap inputs, its Revert button and its estimated share. */
class ChannelRow {
  constructor(name, bound, label, onEdit) {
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
      onEdit();
    };
    this.element = h(
      "tr",
      {},
      h("th", { scope: "row" }, label),
      FIELDS.map((field, index) => h("td", { "data-label": field.name }, this.inputs[index], " %")),
      h(
        "td",
        { class: "from-file quiet", "data-label": "Settings file:" },
        bounds(bound.file),
        bound.overridden.length > 0 && revert,
      ),
      this.outcome,
    );
    this.element.oninput = () => {
      // Typing cancels a pending revert. The values in the fields are then saved as an ordinary change.
      this.reverting = false;
      onEdit();
    };
    this.#fill(bound);
  }

  #fill(shares) {
    FIELDS.forEach(({ key, unbounded }, index) => {
      this.inputs[index].value = shares[key] === unbounded ? "" : exactPercent(shares[key]);
    });
  }

  /**
   * The bounds that were edited. The others are left out, so that another operator's change is not undone.
   */
  change() {
    const entries = FIELDS.map(({ key, unbounded }, index) => {
      const share = parseShare(this.inputs[index].value, unbounded);
      this.inputs[index].ariaInvalid = Number.isNaN(share);
      return [key, share];
    });
    const differs = ([key, share]) => exactPercent(share) !== exactPercent(this.bound[key]);
    return this.reverting ? {} : Object.fromEntries(entries.filter(differs));
  }
}

/** Parse a percentage such as 7.5, 7,5 or 7.5% into a share. Empty text gives `unbounded`; invalid, NaN. */
function parseShare(text, unbounded) {
  const digits = text.trim().replace(/\s*%$/, "").replace(",", ".");
  if (!digits) return unbounded;
  return /^(\d+\.?\d*|\.\d+)(e-\d+)?$/.test(digits) && digits <= 100
    ? Number((digits / 100).toPrecision(12))
    : NaN;
}

/** The dialog. It estimates the cost of the edits as they are typed, and calls `onSave` after saving them. */
export class Editor {
  #rows = [];
  #timer = null;
  // Increases at each edit, so that the estimate for an earlier edit can be ignored when it arrives.
  #editCount = 0;

  constructor(onSave) {
    byId("cancel").onclick = () => byId("editor").close();
    byId("editor").onclose = () => this.#cancelEstimate();
    byId("bounds-form").onsubmit = async (event) => {
      event.preventDefault();
      if (await this.#save()) onSave();
    };
  }

  open({ feed, overview, legend, names, mayChange }) {
    Object.assign(this, { feed: feed.name, mayChange });
    this.#rows = names.map(
      (name) =>
        new ChannelRow(name, overview.bounds.channels[name], legend.label(name), () => this.#handleEdit()),
    );
    const head = ["Channel", "Floor", "Cap", "Settings file"].map((text) => h("th", { scope: "col" }, text));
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
    this.#handleEdit();
    byId("editor").showModal();
    this.#rows[0].inputs[0].focus();
  }

  #proposal() {
    const changes = this.#rows
      .map((row) => [row.name, row.change()])
      .filter(([, change]) => Object.keys(change).length);
    const revert = this.#rows.filter((row) => row.reverting).map((row) => row.name);
    const invalidChannel = changes.find(([, change]) => Object.values(change).some(Number.isNaN))?.[0];
    const isEmpty = !changes.length && !revert.length;
    return { body: { channels: Object.fromEntries(changes), revert }, invalidChannel, isEmpty };
  }

  #handleEdit() {
    this.#cancelEstimate();
    const { body, invalidChannel, isEmpty } = this.#proposal();
    byId("save").disabled = !this.mayChange || isEmpty || invalidChannel !== undefined;
    if (invalidChannel !== undefined)
      return showEstimate(badge("bad", `The bounds of ${invalidChannel} must be numbers from 0 to 100.`));
    if (isEmpty)
      return showEstimate(
        h("p", { class: "quiet" }, "Change a floor or a cap to see what it would cost, before you save it."),
      );
    showEstimate(h("p", { class: "quiet" }, "Estimating from recent requests…"));
    this.#timer = setTimeout(() => this.#estimate(body), DEBOUNCE_MS);
  }

  #cancelEstimate() {
    clearTimeout(this.#timer);
    this.#editCount += 1;
    for (const row of this.#rows) show(row.outcome);
  }

  async #estimate(body) {
    const editCount = this.#editCount;
    const result = await api.estimate(this.feed, body).catch((error) => error);
    if (editCount !== this.#editCount) return;
    if (result.status === 422) {
      byId("save").disabled = true;
      showEstimate(badge("bad", "These bounds cannot all hold"), h("p", {}, sentence(result.message)));
    } else if (result instanceof api.RequestError) {
      showEstimate(badge("warning", "No estimate"), h("p", {}, sentence(result.message)));
    } else {
      showEstimate(describeEstimate(result));
      for (const row of this.#rows) show(row.outcome, shareChange(result, row.name));
    }
  }

  async #save() {
    this.#cancelEstimate();
    try {
      await api.saveBounds(this.feed, this.#proposal().body);
    } catch (error) {
      showEstimate(
        badge("bad", error.status ? "Not saved" : "It may not have been saved"),
        h("p", {}, sentence(error.message)),
      );
      return false;
    }
    byId("editor").close();
    return true;
  }
}

const showEstimate = (...children) => show(byId("estimate"), children);
