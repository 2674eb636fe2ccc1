// The administration of identity providers.

import { call, send } from "../api.js";
import { badge, field, h, table } from "../dom.js";
import { card, form, input, live, page } from "../widgets.js";

const IDPS = "api/admin/idps";

function fields(idp = {}) {
  const secret = { type: "password", required: false, autocomplete: "new-password" };
  return [
    field("Name", input("name", { value: idp.name })),
    field("Issuer", input("issuer", { value: idp.issuer, type: "url", placeholder: "https://…" })),
    field("Client id", input("client_id", { value: idp.client_id })),
    field("Client secret", input("client_secret", { ...secret, placeholder: idp.id && "unchanged" })),
    field("Scopes", input("scopes", { value: idp.scopes ?? "openid email profile" })),
  ];
}

const filled = (data) => Object.fromEntries([...data].filter(([, value]) => value));

export async function providersPage() {
  const list = await live(async (act) => {
    const { idps } = await call(IDPS);
    const row = (idp) => [
      h("b", {}, idp.name),
      h("code", {}, idp.issuer),
      idp.enabled ? badge("enabled", "good") : badge("disabled"),
      idp.enabled
        ? act("Disable", () => send("DELETE", `${IDPS}/${idp.id}`), `Shut out all users of ${idp.name}?`)
        : act("Enable", () => send("PUT", `${IDPS}/${idp.id}`, { enabled: true })),
    ];
    const editor = (idp) =>
      h("details", {}, h("summary", {}, `Change ${idp.name}`),
        form("Save", (data) => send("PUT", `${IDPS}/${idp.id}`, filled(data)).then(list.reload), fields(idp)));
    if (!idps.length) return h("p.hint", {}, "There are none yet.");
    return [table(["Name", "Issuer", "State", ""], idps.map(row)), idps.map(editor)];
  });
  return page(
    "Identity providers",
    card("Providers", list.element),
    card(
      "New provider",
      h("p", {}, "Everyone whom it signs in gets an account. Register this redirect address with it: ",
        h("code", {}, (await call(IDPS)).redirect_uri)),
      form("Add the provider", (data) => send("POST", IDPS, filled(data)).then(list.reload), fields()),
    ),
  );
}
