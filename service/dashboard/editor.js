// The dialog for changing bounds. Refreshes do not redraw it, so typed values are never lost.

import * as api from "./api.js";
import { describeEstimate, shareChange } from "./costs.js";
import { byId, h, badge, show } from "./dom.js";
import { bounds, hasTotals, sentence, exactPercent } from "./format.js";

const DEBOUNCE_MS = 500;
const SHARE = { unit: " %", hint: ", in percent", format: exactPercent, parse: parseShare };
const TOTAL = { unit: "", hint: ", in a window", format: String, parse: parseTotal };
const SHARE_FIELDS = [
  { key: "min_share", name: "Floor", unbounded: 0, ...SHARE },
  { key: "max_share", name: "Cap", unbounded: 1, ...SHARE },
];
const TOTAL_FIELDS = [
  { key: "min_total", name: "Least total", unbounded: 0, ...TOTAL },
  { key: "max_total", name: "Budget", unbounded: Infinity, ...TOTAL },
];

/** A channel's or group's row in the dialog: its inputs, its Revert button and its estimated share. */
class ChannelRow {
  constructor(name, bound, fields, label, onEdit) {
    Object.assign(this, { name, bound, fields, reverting: false });
    this.inputs = fields.map((field) =>
      h("input", {
        inputmode: "decimal",
        autocomplete: "off",
        placeholder: "none",
        "aria-label": `${field.name} of ${name}${field.hint}`,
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
      fields.map((field, index) => h("td", { "data-label": field.name }, this.inputs[index], field.unit)),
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

  #fill(values) {
    this.fields.forEach(({ key, unbounded, format }, index) => {
      const value = values[key] ?? unbounded;
      this.inputs[index].value = value === unbounded ? "" : format(value);
    });
  }

  /**
   * The bounds that were edited. The others are left out, so that another operator's change is not undone.
   */
  change() {
    const entries = this.fields.flatMap(({ key, unbounded, format, parse }, index) => {
      const text = this.inputs[index].value.trim();
      const value = text ? parse(text) : unbounded;
      const isChanged = !this.reverting && format(value) !== format(this.bound[key] ?? unbounded);
      // Only a revert takes a budget away.
      this.inputs[index].ariaInvalid = isChanged && !Number.isFinite(value);
      return isChanged ? [[key, value]] : [];
    });
    return Object.fromEntries(entries);
  }
}

const NUMBER = /^(\d+\.?\d*|\.\d+)(e-\d+)?$/;

/** Parse a percentage such as 7.5, 7,5 or 7.5% into a share, or NaN. */
function parseShare(text) {
  const digits = text.replace(/\s*%$/, "").replace(",", ".");
  return NUMBER.test(digits) && digits <= 100 ? Number((digits / 100).toPrecision(12)) : NaN;
}

/** Parse a total, or give NaN. A comma is refused, since 5,000 could be five or five thousand. */
function parseTotal(text) {
  return NUMBER.test(text) ? Number(text) : NaN;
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

  open({ feed, figuresOf, boundsOf, legend, names, groupNames, mayChange }) {
    Object.assign(this, { feed: feed.name, groupNames, mayChange });
    const usesTotals = groupNames.length || names.map(figuresOf).some((each) => each.cost || hasTotals(each));
    const fields = [...SHARE_FIELDS, ...(usesTotals ? TOTAL_FIELDS : [])];
    byId("editor").classList.toggle("wide", usesTotals);
    this.#rows = names.map(
      (name) => new ChannelRow(name, boundsOf(name), fields, legend.label(name), () => this.#handleEdit()),
    );
    const titles = [groupNames.length ? "Name" : "Channel", ...fields.map(({ name }) => name), "Settings file"];
    const head = titles.map((text) => h("th", { scope: "col" }, text));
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
    const isEmpty = !changes.length && !revert.length;
    const among = (isGroup) =>
      Object.fromEntries(changes.filter(([name]) => this.groupNames.includes(name) === isGroup));
    const body = { channels: among(false), groups: among(true), revert };
    return { body, mistake: changes.flatMap(mistakesIn)[0], isEmpty };
  }

  #handleEdit() {
    this.#cancelEstimate();
    const { body, mistake, isEmpty } = this.#proposal();
    byId("save").disabled = !this.mayChange || isEmpty || Boolean(mistake);
    if (mistake) return showEstimate(badge("bad", mistake));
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

function mistakesIn([name, change]) {
  return Object.entries(change).flatMap(([key, value]) => {
    if (Number.isFinite(value)) return [];
    if (key.endsWith("share")) return `The bounds of ${name} must be numbers from 0 to 100.`;
    if (value === Infinity) return `The budget of ${name} can be raised or reverted, but not left empty.`;
    return `The totals of ${name} must be numbers such as 5000 or 12.5.`;
  });
}
