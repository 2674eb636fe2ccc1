// The installed modules, and the caller's jobs of them.

import { call, send } from "../api.js";
import { badge, field, h, table } from "../dom.js";
import { session } from "../session.js";
import { card, form, input, live, page, when } from "../widgets.js";

export const TONES = { pending: "busy", running: "busy", completed: "good", failed: "bad" };

export async function modulesPage() {
  const installed = await live(async (act) => {
    const { modules } = await call("modules");
    const row = (each) => [
      [h("a", { href: `#/modules/${each.id}` }, each.name), " ", h("small", {}, each.version)],
      each.description,
      each.capabilities.map((name) => badge(name)),
      session.me.is_admin && act("Remove", () => send("DELETE", `modules/${each.id}`), `Remove ${each.name}?`),
    ];
    return modules.length ? table(["Module", "Does", "Needs", ""], modules.map(row)) : h("p.hint", {}, "There are none yet.");
  });
  const { jobs } = await call("jobs?limit=20");
  const row = (job) => [
    h("a", { href: `#/modules/${job.module_id}/${job.id}` }, job.module_id),
    when(job.created_at),
    badge(job.status, TONES[job.status]),
  ];
  const install = (data) =>
    send("POST", "modules/install-git", { repo_url: data.get("url"), module_name: data.get("folder") || null }).then(installed.reload);
  return page(
    "Modules",
    card("Installed", installed.element),
    jobs.length > 0 && card("Recent jobs", table(["Module", "Started", "State"], jobs.map(row))),
    session.me.is_admin && card("From git", form("Install", install,
      field("Repository", input("url", { type: "url" })), field("Its folder", input("folder", { required: false })))),
  );
}
