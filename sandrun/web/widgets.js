// What the pages that list and change things have in common.

import { fill, h, notice } from "./dom.js";

export const card = (title, ...content) =>
  h("section.card.padded", { "aria-label": title }, h("h2", {}, title), content);

export const page = (title, ...content) => h("div.page", {}, h("h1", {}, title), content);

export const when = (time, otherwise = "never") =>
  time
    ? h("time", { datetime: time }, new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }))
    : otherwise;

/**
 * An element that shows what `load` resolves to. `load` gets `act`, which makes a button that does
 * something and then loads again. `reload` does only the latter.
 */
export async function live(load) {
  const [problem, content] = [h("div"), h("div")];
  const reload = async () => fill(content, await load(act));

  function act(label, deed, question) {
    const onclick = async () => {
      if (question && !confirm(question)) return;
      fill(problem);
      await deed().then(reload).catch((error) => fill(problem, notice(error)));
    };
    return h(question ? "button.danger" : "button", { onclick }, label);
  }

  await reload();
  return { element: h("div", {}, problem, content), reload };
}

/** `submit` gets the form's data, and may resolve to something to show beneath it. */
export function form(label, submit, ...fields) {
  const outcome = h("div.outcome");
  const button = h("button.primary", {}, label);
  const element = h("form.form", {}, fields, h("div.submit", {}, button), outcome);
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    try {
      fill(outcome, await submit(new FormData(element)));
      element.reset();
    } catch (error) {
      fill(outcome, notice(error));
    }
    button.ariaBusy = null;
  });
  return element;
}

export const input = (name, attributes = {}) => h("input", { name, required: true, ...attributes });

export const select = (name, pairs, attributes = {}) =>
  h("select", { name, ...attributes }, pairs.map(([value, text]) => h("option", { value }, text)));

export const check = (name, value, ...label) =>
  h("label.check", {}, h("input", { type: "checkbox", name, value }), h("span", {}, label));
