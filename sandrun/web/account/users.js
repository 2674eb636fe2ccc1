// The administration of users.

import { call, send } from "../api.js";
import { badge, h, table } from "../dom.js";
import { card, live, page, when } from "../widgets.js";

export async function usersPage() {
  const list = await live(async (act) => {
    const { users } = await call("api/admin/users");
    const row = (user) => {
      const name = user.display_name ?? user.email ?? user.claims.sub;
      const change = (fields) => () => send("PUT", `api/admin/users/${user.id}`, fields);
      return [
        [h("b", {}, name), user.email !== name && [h("br"), h("small", {}, user.email)]],
        [user.claims.groups].flat().filter(Boolean).join(", "),
        when(user.created_at),
        !user.enabled ? badge("disabled", "bad") : user.is_admin ? badge("admin", "busy") : badge("user"),
        user.idp_id !== "bootstrap" && h("div.row", {},
          act(user.is_admin ? "Make user" : "Make admin", change({ is_admin: !user.is_admin })),
          user.enabled
            ? act("Disable", change({ enabled: false }), `Shut out ${name}, and their keys?`)
            : act("Enable", change({ enabled: true }))),
      ];
    };
    return table(["Name", "Groups", "Since", "Role", ""], users.map(row));
  });
  return page("Users", card("Everyone who has signed in", list.element));
}
