// The models that a user can call, and how.

import { call } from "../api.js";
import { badge, h, table } from "../dom.js";
import { bytes } from "../format.js";
import { card, page, when } from "../widgets.js";

export function modelState(model) {
  if (!model.filename) return badge("not downloaded");
  if (model.started) return badge("started", "good");
  return model.loaded ? badge("loaded", "good") : badge("loads on demand");
}

export async function modelsPage() {
  const [{ models }, { categories }, held] = await Promise.all(
    ["models", "categories", "reservations/active"].map((name) => call(`api/user/${name}`)),
  );
  const names = new Map(categories.map(({ id, name }) => [id, name]));
  const row = (model) => [
    [h("b", {}, model.name), model.embedding && [" ", badge("embeddings")]],
    names.get(model.category_id),
    model.context_length?.toLocaleString("en"),
    model.filename && bytes(model.size_bytes),
    modelState(model),
  ];
  const example = [
    "from openai import OpenAI",
    "",
    `client = OpenAI(base_url="${new URL("v1", document.baseURI)}", api_key="se-…")`,
    "answer = client.chat.completions.create(",
    `    model=${JSON.stringify(models.find((model) => !model.embedding)?.name ?? "…")},`,
    '    messages=[{"role": "user", "content": "Hello"}],',
    ")",
  ];
  return page(
    "Models",
    held.active && card("Reserved", h("p", {}, `${held.user_display_name ?? "A user"} has the models alone until `, when(held.end_time), ".")),
    card("On this host", models.length ? table(["Name", "Category", "Context", "Size", "State"], models.map(row)) : h("p.hint", {}, "There are none yet.")),
    card("Calling one", h("p", {}, "Any client of OpenAI's API works, with one of ", h("a", { href: "#/keys" }, "your keys"), "."),
      h("pre.scrolls", { tabindex: 0 }, example.join("\n"))),
  );
}
