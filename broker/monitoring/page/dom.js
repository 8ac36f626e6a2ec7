// Building and updating the page. Strings become text nodes, and never markup.

const SVG = "http://www.w3.org/2000/svg";
const HIDDEN_CHARACTERS = /[\p{Cc}\p{Bidi_Control}]/gu;

/** Control and direction characters are spelt out, so that a name cannot disguise its neighbours. */
function visible(text) {
  return text.replace(HIDDEN_CHARACTERS, (each) =>
    each === "\n" ? " ⏎ " : `\\u{${each.codePointAt(0).toString(16)}}`);
}

function filled(made, attributes, children) {
  const named = typeof attributes === "string" ? { class: attributes } : attributes;
  for (const [name, value] of Object.entries(named)) {
    if (value || value === 0) made.setAttribute(name, visible(String(value)));
  }
  made.append(...nodesOf(children));
  return made;
}

function nodesOf(children) {
  return children.flat(Infinity).filter(Boolean)
    .map((child) => (child instanceof Node ? child : new Text(visible(child))));
}

/** `attributes` may be just the class. Children may be nested in lists, and falsy ones are left out. */
export function element(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function shape(tag, attributes, ...children) {
  return filled(document.createElementNS(SVG, tag), attributes, children);
}

export function badge(text, tone) {
  return [" ", element("span", `badge ${tone}`, text)];
}

/** A heading that starts with "#" is over a column of numbers. */
export function table(headings, rows) {
  const heads = headings.map((text) =>
    element("th", { scope: "col", class: text.startsWith("#") && "number" }, text.replace(/^#/, "")));
  return element("table", "", element("thead", "", element("tr", "", heads)), element("tbody", "", rows));
}

/** Changes only what differs, so that the reader keeps their selection, focus and scrolling. */
export function draw(parent, ...children) {
  patch(parent, nodesOf(children));
}

function patch(parent, wanted) {
  const present = [...parent.childNodes];
  wanted.forEach((next, index) => {
    const old = present[index];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName) old.replaceWith(next);
    else if (old instanceof Text) old.data === next.data || (old.data = next.data);
    else {
      for (const name of old.getAttributeNames()) next.hasAttribute(name) || old.removeAttribute(name);
      for (const { name, value } of next.attributes) old.getAttribute(name) === value || old.setAttribute(name, value);
      patch(old, [...next.childNodes]);
    }
  });
  for (const extra of present.slice(wanted.length)) extra.remove();
}

/** A VMI may be called "constructor". */
export function own(object, key) {
  return Object.hasOwn(object, key) ? object[key] : undefined;
}
