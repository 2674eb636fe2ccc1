// The shell: navigation, and the page that the address names.
//
// A page is an async function of `{ signal, parts }` that returns its element. `signal` aborts
// when the page is left. Addresses lie after the #, so a job's id reaches no log by way of them.

import { fill, h, notice } from "./dom.js";
import { hostPage } from "./pages/host.js";
import { runPage } from "./pages/run.js";
import { themeButton } from "./theme.js";

const PAGES = [
  { title: "Run", href: "#/", pattern: /^\/?$|^\/jobs\/([\w-]+)$/, render: runPage },
  { title: "This host", href: "#/host", pattern: /^\/host$/, render: hostPage },
];

const main = document.querySelector("main");
let visit = new AbortController();

function showNavigation(current) {
  const link = (page) =>
    h("a", { href: page.href, "aria-current": page === current && "page" }, page.title);
  fill(document.querySelector("nav"), PAGES.map(link), h("a", { href: "docs" }, "API"));
}

async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const address = location.hash.slice(1);
  const page = PAGES.find(({ pattern }) => pattern.test(address));
  showNavigation(page);
  document.title = page ? `${page.title} · sandrun` : "sandrun";
  let content = notice("There is no such page.");
  try {
    if (page) content = await page.render({ signal, parts: address.match(page.pattern).slice(1) });
  } catch (error) {
    content = notice(error);
  }
  if (!signal.aborted && content.parentNode !== main) fill(main, content);
}

document.querySelector(".tools").append(themeButton());
addEventListener("hashchange", show);
show();
