// The shell: navigation, and the page that the address names.
//
// A page is an async function of `{ signal, parts }` that returns its element. `signal` aborts
// when the page is left. Addresses lie after the #, so a job's id reaches no log by way of them.

import { ownJobsPage } from "./account/jobs.js";
import { allKeysPage, ownKeysPage } from "./account/keys.js";
import { providersPage } from "./account/providers.js";
import { signInPage } from "./account/signin.js";
import { usersPage } from "./account/users.js";
import { fill, h, notice } from "./dom.js";
import { hostPage } from "./pages/host.js";
import { runPage } from "./pages/run.js";
import { refreshSession, session, signOut } from "./session.js";
import { themeButton } from "./theme.js";

// Those for admins share one entry of the main navigation, and have a row of their own.
const PAGES = [
  { title: "Run", path: "/", pattern: /^\/?$|^\/jobs\/([\w-]+)$/, render: runPage },
  { title: "My jobs", path: "/jobs", render: ownJobsPage, for: "users" },
  { title: "My keys", path: "/keys", render: ownKeysPage, for: "users" },
  { title: "This host", path: "/host", render: hostPage },
  { title: "Users", path: "/admin/users", render: usersPage, for: "admins" },
  { title: "API keys", path: "/admin/keys", render: allKeysPage, for: "admins" },
  { title: "Identity providers", path: "/admin/providers", render: providersPage, for: "admins" },
  { title: "Sign in", path: "/sign-in", render: signInPage, for: "strangers" },
];

const [main, navigation, subnavigation, tools] = ["main", ".bar nav", ".tabs", ".tools"].map((name) =>
  document.querySelector(name));
const theme = themeButton();
let visit = new AbortController();
let current;

const link = (page, title = page.title, isCurrent = page === current) =>
  h("a", { href: `#${page.path}`, "aria-current": isCurrent && "page" }, title);

function showNavigation() {
  const { me, ways } = session;
  const pagesFor = (...groups) => PAGES.filter((page) => groups.includes(page.for));
  const administering = current?.for === "admins";
  fill(navigation,
    pagesFor(undefined, me && "users").map((page) => link(page)),
    me?.is_admin && link(pagesFor("admins")[0], "Admin", administering),
    h("a", { href: "docs" }, "API"));
  fill(subnavigation, administering && me?.is_admin && pagesFor("admins").map((page) => link(page)));
  const leave = () => signOut().catch((error) => fill(main, notice(error)));
  fill(tools,
    me && [h("small.wide", {}, me.display_name ?? me.email), h("button", { onclick: leave }, "Sign out")],
    !me && (ways.providers.length > 0 || ways.bootstrap_active) && h("a.button", { href: "#/sign-in" }, "Sign in"),
    theme);
}

async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const address = location.hash.slice(1);
  current = PAGES.find(({ path, pattern }) => (pattern ? pattern.test(address) : path === address));
  showNavigation();
  document.title = current ? `${current.title} · sandrun` : "sandrun";
  const render = current?.for && !session.me ? signInPage : current?.render;
  let content = notice("There is no such page.");
  try {
    if (render) content = await render({ signal, parts: current.pattern?.exec(address).slice(1) });
  } catch (error) {
    content = notice(error);
  }
  if (!signal.aborted && content.parentNode !== main) fill(main, content);
}

await refreshSession();
addEventListener("hashchange", show);
addEventListener("unauthorized", () => {
  session.me = null;
  showNavigation();
});
show();
