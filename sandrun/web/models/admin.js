// The administration of models, their categories, and who may use those.

import { call, send } from "../api.js";
import { field, h, table } from "../dom.js";
import { bytes } from "../format.js";
import { card, form, input, live, page, select } from "../widgets.js";
import { hubCard } from "./hub.js";
import { modelState } from "./overview.js";

const ADMIN = "api/admin";
const choices = (items, none) => [...(none ? [["", none]] : []), ...items.map(({ id, name }) => [id, name])];
const number = (name, placeholder) => input(name, { type: "number", min: 0, required: false, placeholder });

function modelsPart({ models, categories }, act, change) {
  const process = (verb, model, options) => send("POST", `${ADMIN}/containers/${verb}`, { model_id: model.id, ...options });
  const row = (model) => [
    [h("b", {}, model.name), h("br"), h("small", {}, model.filename)],
    categories.find(({ id }) => id === model.category_id)?.name,
    model.filename && bytes(model.size_bytes),
    modelState(model),
    h("div.row", {}, model.loaded
      ? act("Stop", () => process("stop", model))
      : act("Remove", () => send("DELETE", `${ADMIN}/models/${model.id}`), `Remove ${model.name}, and its downloaded files?`)),
  ];
  function start(data) {
    const given = ["gpu_layers", "context_size", "parallel"].filter((name) => data.get(name));
    const options = Object.fromEntries(given.map((name) => [name, Number(data.get(name))]));
    return process("start", { id: data.get("model") }, { ...options, gpu_type: data.get("gpu_type") || null });
  }
  const sort = (data) => send("PUT", `${ADMIN}/models/${data.get("model")}`, { category_id: data.get("category") || null });
  return card("Registered",
    models.length ? table(["Model", "Category", "Size", "State", ""], models.map(row)) : h("p.hint", {}, "There are none yet."),
    models.length > 0 && [
      change("Keep a model loaded", "Start", start,
        field("Model", select("model", choices(models))),
        field("GPU", select("gpu_type", [["", "as fits"], ["none", "none"], ["cuda", "CUDA"], ["rocm", "ROCm"]])),
        field("Layers on the GPU", number("gpu_layers", "all")),
        field("Context", number("context_size", "4096 at most")),
        field("Requests at once", number("parallel", "1"))),
      change("Put a model in a category", "Move", sort,
        field("Model", select("model", choices(models))), field("Category", select("category", choices(categories, "none")))),
    ],
    change("Register a file on the host", "Register",
      (data) => send("POST", `${ADMIN}/models`, { path: data.get("path"), name: data.get("name") || null }),
      field("Path", input("path", { placeholder: "/srv/models/….gguf" })), field("Name", input("name", { required: false }))));
}

function categoriesPart({ models, categories, mappings, idps }, act, change) {
  const nameIn = (items, id) => items.find((item) => item.id === id)?.name;
  const access = (each) =>
    h("div.row", {}, `${nameIn(idps, each.idp_id)}: ${each.group_value}`,
      act("×", () => send("DELETE", `${ADMIN}/access-mappings/${each.id}`), "Remove this mapping? A category without any is open to all."));
  const row = (category) => {
    const own = mappings.filter((each) => each.category_id === category.id);
    return [
      h("b", {}, category.name),
      nameIn(models, category.preferred_model_id),
      own.length ? own.map(access) : "Everyone",
      act("Remove", () => send("DELETE", `${ADMIN}/categories/${category.id}`), `Remove the category ${category.name}?`),
    ];
  };
  return card("Categories",
    categories.length > 0 && table(["Name", "Preferred", "For", ""], categories.map(row)),
    change("New category", "Add the category",
      (data) => send("POST", `${ADMIN}/categories`, { name: data.get("name"), preferred_model_id: data.get("model") || null }),
      field("Name", input("name")), field("Preferred model", select("model", choices(models, "none")))),
    categories.length > 0 && idps.length > 0 && change("Restrict a category to a group", "Add the mapping",
      (data) => send("POST", `${ADMIN}/access-mappings`, Object.fromEntries(data)),
      field("Category", select("category_id", choices(categories))), field("Provider", select("idp_id", choices(idps))),
      field("Claim", input("group_claim", { value: "groups" })), field("Group", input("group_value"))));
}

export async function modelsAdminPage({ signal }) {
  const change = (title, label, submit, ...fields) =>
    h("details", {}, h("summary", {}, title), form(label, (data) => submit(data).then(catalogue.reload), fields));
  const catalogue = await live(async (act) => {
    const lists = await Promise.all(["models", "categories", "access-mappings", "idps"].map((name) => call(`${ADMIN}/${name}`)));
    const all = Object.assign({}, ...lists);
    return h("div.page", {}, modelsPart(all, act, change), categoriesPart(all, act, change));
  });
  return page("Catalogue", catalogue.element, await hubCard(signal, catalogue.reload));
}
