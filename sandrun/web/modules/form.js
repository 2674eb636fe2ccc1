// A form for a module's inputs and settings.

import { call, send } from "../api.js";
import { field, fill, h, notice } from "../dom.js";
import { card, form, input } from "../widgets.js";

const ATTRIBUTES = {
  number: { type: "number", step: "any" },
  integer: { type: "number", step: 1 },
  secret: { type: "password", autocomplete: "off" },
};

/** A text input can also be filled with the path of a file that is uploaded for it. */
function withUpload(control, id) {
  const [picker, state] = [h("input", { type: "file", hidden: true }), h("small")];
  picker.addEventListener("change", async () => {
    const body = new FormData();
    body.append("file", picker.files[0]);
    fill(state, "Uploading…");
    control.value = "";
    try {
      control.value = (await call("uploads", { method: "POST", body })).path;
      fill(state);
    } catch (error) {
      fill(state, notice(error));
    }
  });
  const button = h("button", { type: "button", onclick: () => picker.click(), "aria-label": `Upload for ${id}` }, "File…");
  return [h("span.joined", {}, control, button, picker), state];
}

/** Its element, and a function that gives its value, or null for the default. */
function control({ id, type, required, default: usual, description }) {
  if (type === "boolean") {
    const box = h("input", { type: "checkbox", checked: usual === true });
    return [h("label.check", {}, box, h("span", {}, h("code", {}, id), ` ${description}`)), () => box.checked];
  }
  const placeholder = usual === null ? null : type === "json" ? JSON.stringify(usual) : String(usual);
  const box = input(id, { ...ATTRIBUTES[type], required: required && usual === null, placeholder });
  function read() {
    try {
      return !box.value ? null : ["text", "secret"].includes(type) ? box.value : type === "json" ? JSON.parse(box.value) : Number(box.value);
    } catch {
      throw new Error(`${id} is not valid JSON.`);
    }
  }
  return [field(id, type === "text" ? withUpload(box, id) : box, description), read];
}

export function moduleForm(module) {
  const [inputs, settings] = [module.inputs, module.settings].map((fields) => fields.map((each) => [each.id, ...control(each)]));
  const values = (group) => Object.fromEntries(group.map(([id, , read]) => [id, read()]));
  const duration = input("max_duration", { required: false, placeholder: "30m" });
  async function start() {
    const wish = { inputs: values(inputs), settings: values(settings), max_duration: duration.value || null };
    location.hash = `#/modules/${module.id}/${(await send("POST", "jobs", { module_id: module.id, ...wish })).id}`;
  }
  return card("Inputs", h("p.hint", {}, module.description),
    form("Start", start, [...inputs, ...settings].map(([, element]) => element), field("Stop after", duration)));
}
