// Builds elements. A string always becomes text, never markup.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** `tag` may carry classes, as in "p.hint". An attribute named on… is a listener. */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
}

export function field(label, control, hint) {
  return h("label.field", {}, h("span", {}, label), control, hint && h("small", {}, hint));
}

export function section(title, ...children) {
  return h("section.part", { "aria-label": title }, h("h3", {}, title), children);
}

export function table(headings, rows) {
  const head = h("tr", {}, headings.map((heading) => h("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell))));
  return h("div.scrolls", {}, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

export function badge(text, tone = "plain") {
  return h(`span.badge.${tone}`, {}, text);
}

export function notice(error) {
  return h("p.notice", { role: "alert" }, error.message ?? error);
}

/** A figure against its limit. Without a limit there is no bar. */
export function gauge(label, used, limit, format) {
  const bar = h("div.level", { "aria-hidden": "true" }, h("div"));
  bar.firstChild.style.width = `${Math.min((100 * used) / limit, 100)}%`;
  bar.classList.toggle("bad", used >= 0.9 * limit);
  return h(
    "div.gauge",
    {},
    h("span", {}, label),
    h("span", {}, h("b", {}, used == null ? "–" : format(used)), limit && [" ", h("span", {}, `of ${format(limit)}`)]),
    limit && bar,
  );
}
