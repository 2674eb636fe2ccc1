// A user's own tokens, and for admins all keys.

import { call, send } from "../api.js";
import { badge, field, h, table } from "../dom.js";
import { card, check, form, input, live, page, select, when } from "../widgets.js";

const ALL_KEYS = "api/v1/admin/api-keys";

function state(key) {
  if (key.revoked) return badge("revoked");
  return key.expires_at && new Date(key.expires_at) < new Date() ? badge("expired") : badge("active", "good");
}

function keyTable(keys, act, revoke, ownerOf) {
  if (!keys.length) return h("p.hint", {}, "There are none yet.");
  const row = (key) => [
    [h("b", {}, key.name), h("br"), h("code", {}, `${key.prefix}…`)],
    [ownerOf && [ownerOf(key), h("br")], h("small", {}, key.scopes.join(", "))],
    when(key.expires_at),
    when(key.last_used_at),
    state(key),
    !key.revoked && act("Revoke", () => revoke(key), `Revoke ${key.name}? Whatever uses it stops working.`),
  ];
  return table(["Key", "Rights", "Expires", "Last used", "State", ""], keys.toReversed().map(row));
}

function shownOnce(secret) {
  const box = h("input.secret", { readonly: true, value: secret, "aria-label": "The new key", onfocus: () => box.select() });
  const copy = h("button", { type: "button", onclick: () => navigator.clipboard.writeText(secret) }, "Copy");
  return [
    h("p", { role: "status" }, "Copy it now. It isn't shown again."),
    h("div.row", {}, box, navigator.clipboard && copy),
    h("p.hint", {}, "Send it as a bearer token, or put it in ", h("code", {}, "SANDRUN_TOKEN"), "."),
  ];
}

const days = (attributes) => input("days", { type: "number", min: 1, max: 3650, ...attributes });

export async function ownKeysPage() {
  const revoke = (key) => send("POST", `api/user/tokens/${key.id}/revoke`);
  const list = await live(async (act) => keyTable((await call("api/user/tokens")).tokens, act, revoke));
  async function mint(data) {
    const fields = { name: data.get("name"), expires_in_days: Number(data.get("days")), ...JSON.parse(data.get("bound")) };
    const { token } = await send("POST", "api/user/tokens", fields);
    list.reload();
    return shownOnce(token);
  }
  const [{ models }, { categories }] = await Promise.all([call("api/user/models"), call("api/user/categories")]);
  const bounds = [
    [{}, "Any model"],
    ...categories.map(({ id, name }) => [{ category_id: id }, `The category ${name}`]),
    ...models.map(({ id, name }) => [{ specific_model_id: id }, name]),
  ];
  return page(
    "My keys",
    card("New key", form("Make the key", mint,
      field("Name", input("name")),
      field("Days until it expires", days({ value: 90 })),
      field("Answered by", select("bound", bounds.map(([fields, text]) => [JSON.stringify(fields), text]))))),
    card("Keys", list.element),
  );
}

export async function allKeysPage() {
  const [offer, { users }] = await Promise.all([call(`${ALL_KEYS}/scopes`), call("api/admin/users")]);
  const names = new Map(users.map((user) => [user.id, user.email ?? user.display_name ?? user.id]));
  const revoke = (key) => send("DELETE", `${ALL_KEYS}/${key.id}`);
  const list = await live(async (act) => keyTable(await call(ALL_KEYS), act, revoke, (key) => names.get(key.user_id) ?? "API key"));
  async function mint(data) {
    const { key } = await send("POST", ALL_KEYS, {
      name: data.get("name"),
      preset: data.get("preset") || null,
      scopes: data.getAll("scope"),
      expires_in_days: Number(data.get("days")) || null,
    });
    list.reload();
    return shownOnce(key);
  }
  const presets = Object.keys(offer.presets).map((name) => [name, name.replaceAll("_", " ")]);
  const scopes = Object.entries(offer.scopes).map(([name, text]) => check("scope", name, h("code", {}, name), ` ${text}`));
  return page(
    "API keys",
    card("New key", form("Make the key", mint,
      field("Name", input("name")),
      field("Days until it expires", days({ required: false, placeholder: "never" })),
      field("Preset", select("preset", [["", "none"], ...presets])),
      h("fieldset", {}, h("legend", {}, "Further scopes"), scopes))),
    card("All keys", list.element),
  );
}
