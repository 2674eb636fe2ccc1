// The shell: navigation, and the page that the address names.
//
// A page is an async function of `{ signal, parts }` that returns its element. `signal` aborts
// when the page is left. Addresses lie after the #, so a job's id reaches no log by way of them.

import { ownJobsPage } from "./account/jobs.js";
import { allKeysPage, ownKeysPage } from "./account/keys.js";
import { providersPage } from "./account/providers.js";
import { signInPage } from "./account/signin.js";
import { usersPage } from "./account/users.js";
import { chatPage } from "./agents/chat.js";
import { tasksPage } from "./agents/tasks.js";
import { fill, h, notice } from "./dom.js";
import { modelsAdminPage } from "./models/admin.js";
import { modelsPage } from "./models/overview.js";
import { reservationsPage } from "./models/reservations.js";
import { systemPage } from "./models/system.js";
import { usagePage } from "./models/usage.js";
import { modulePage } from "./modules/job.js";
import { modulesPage } from "./modules/list.js";
import { hostPage } from "./pages/host.js";
import { poolPage } from "./pages/pool.js";
import { runPage } from "./pages/run.js";
import { refreshSession, session, signOut } from "./session.js";
import { themeButton } from "./theme.js";

// The pages of a section share one entry of the navigation, and have a row of tabs.
const PAGES = [
  { title: "Run", path: "/", pattern: /^\/?$|^\/jobs\/([\w-]+)$/, render: runPage },
  { title: "My jobs", path: "/jobs", render: ownJobsPage, for: "users" },
  { title: "Modules", path: "/modules", pattern: /^\/modules(?:\/([\w.-]+)(?:\/([\w-]+))?)?$/, render: (visit) => (visit.parts[0] ? modulePage : modulesPage)(visit), for: "users" },
  { title: "Chat", path: "/chat", pattern: /^\/chat(?:\/([\w-]+))?$/, render: chatPage, for: "users" },
  { title: "Tasks", path: "/tasks", pattern: /^\/tasks(?:\/([\w-]+))?$/, render: tasksPage, for: "users" },
  { title: "Overview", path: "/models", render: modelsPage, for: "users", section: "Models" },
  { title: "Usage", path: "/usage", render: usagePage, for: "users", section: "Models" },
  { title: "Reservations", path: "/reservations", render: reservationsPage, for: "users", section: "Models" },
  { title: "My keys", path: "/keys", render: ownKeysPage, for: "users" },
  { title: "This host", path: "/host", render: hostPage },
  { title: "Pool", path: "/pool", render: poolPage, for: "gateways" },
  { title: "Users", path: "/admin/users", render: usersPage, for: "admins", section: "Admin" },
  { title: "API keys", path: "/admin/keys", render: allKeysPage, for: "admins", section: "Admin" },
  { title: "Identity providers", path: "/admin/providers", render: providersPage, for: "admins", section: "Admin" },
  { title: "Catalogue", path: "/admin/models", render: modelsAdminPage, for: "admins", section: "Admin" },
  { title: "System", path: "/admin/system", render: systemPage, for: "admins", section: "Admin" },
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
  const offered = PAGES.filter((page) => [undefined, me && "users", me?.is_admin && "admins", session.isPool && "gateways"].includes(page.for));
  const entry = (page) => page?.section ?? page?.title;
  const firsts = offered.filter((page, index) => entry(page) !== entry(offered[index - 1]));
  fill(navigation, firsts.map((page) => link(page, entry(page), entry(page) === entry(current))), h("a", { href: "docs" }, "API"));
  fill(subnavigation, offered.filter((page) => page.section && page.section === current?.section).map((page) => link(page)));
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
  const render = current?.for && !session.me && !session.isPool ? signInPage : current?.render;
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
