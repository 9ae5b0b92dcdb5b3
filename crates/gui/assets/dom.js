// Describes elements, and brings the page in line with a description. Strings only ever become text, never markup.

const SVG_TAGS = new Set(["svg", "path"]);

/** Describes an element. A child is a description, text, a list of children, or `false` or `null` for none. */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  if (attributes?.class) classes.push(attributes.class);
  return { tag, attributes: { ...attributes, class: classes.join(" ") || null }, children };
}

/** Changes only what differs, so that focus, selections and scroll positions survive an update. */
export function render(parent, ...children) {
  const wanted = children.flat(Infinity).filter((child) => child !== false && child != null);
  wanted.forEach((child, index) => {
    const present = parent.childNodes[index];
    const fits = present?.nodeName.toLowerCase() === (child.tag ?? "#text");
    const node = fits ? present : create(child.tag);
    if (child.tag) update(node, child);
    else if (node.data !== String(child)) node.data = child;
    if (!present) parent.append(node);
    else if (!fits) present.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function create(tag) {
  if (!tag) return document.createTextNode("");
  return SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
}

const applied = new WeakMap();

function update(element, { attributes, children }) {
  const before = applied.get(element) ?? {};
  for (const name in { ...before, ...attributes }) {
    const value = attributes[name] ?? null;
    if (value === (before[name] ?? null)) continue;
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") element.style.cssText = value ?? "";
    else if (value === null) element.removeAttribute(name);
    else element.setAttribute(name, value);
  }
  applied.set(element, attributes);
  render(element, children);
}
