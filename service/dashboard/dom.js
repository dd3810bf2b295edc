// Builds and updates the DOM. Text is always inserted as text nodes, so names cannot inject markup.

export const byId = (id) => document.getElementById(id);

/**
 * Create an element. Attribute names that start with `--` set CSS variables. Other attributes, and children,
 * are left out if they are false, null or undefined.
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...flattenChildren(children));
  return element;
}

/** Set the children of `parent`, changing only what differs so as to keep focus, selection and scrolling. */
export function show(parent, ...children) {
  const wanted = flattenChildren(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element) update(old, node);
    else if (old.data !== node.data) old.data = node.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** Text with an icon whose shape shows the level (good, warning, bad, ...) without relying on colour. */
export const badge = (level, ...text) => h("span", { class: `badge ${level}` }, ...text);

export const emptyState = (text) => h("p", { class: "empty-state quiet" }, text);

const isPresent = (value) => value !== false && value !== null && value !== undefined;
const flattenChildren = (children) => children.flat(Infinity).filter(isPresent);

function update(old, node) {
  for (const name of new Set([...old.getAttributeNames(), ...node.getAttributeNames()])) {
    const value = node.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    // The content security policy forbids setting the style attribute, but allows the `style` property.
    if (name === "style") old.style.cssText = node.style.cssText;
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  if (old.type === "checkbox") old.checked = node.checked;
  show(old, [...node.childNodes]);
}
