// Signing in, with a provider or the break-glass password.

import { send } from "../api.js";
import { field, h, notice } from "../dom.js";
import { restart, session } from "../session.js";
import { card, form, input } from "../widgets.js";

/** Why the last attempt failed, which the service leaves in a cookie. */
function takeNotice() {
  const text = document.cookie.match(/(?:^|; )se_notice=([^;]*)/)?.[1];
  document.cookie = "se_notice=; Max-Age=0; Path=/";
  return text && notice(decodeURIComponent(text));
}

export async function signInPage() {
  const { providers, bootstrap_active: breakGlass } = session.ways;
  const link = ({ id, name }) => h("a.button.primary", { href: `auth/login?idp=${id}` }, `Continue with ${name}`);
  const password = form(
    "Sign in",
    (data) => send("POST", "auth/bootstrap-login", Object.fromEntries(data)).then(restart),
    field("User name", input("username", { autocomplete: "username" })),
    field("Password", input("password", { type: "password", autocomplete: "current-password" })),
  );
  return h(
    "div.page.narrow",
    {},
    card(
      "Sign in",
      takeNotice(),
      h("p.hint", {}, "With an account your jobs are kept, private, and may be larger."),
      h("div.stack", {}, providers.map(link)),
      !providers.length && !breakGlass && h("p", {}, "The operator hasn't set up a way to sign in."),
    ),
    breakGlass && card("As the operator", password),
  );
}
