// The jobs that are kept for an account.

import { call, send } from "../api.js";
import { badge, h, table } from "../dom.js";
import { seconds } from "../format.js";
import { TONES } from "../job/view.js";
import { session } from "../session.js";
import { card, live, page, when } from "../widgets.js";

export async function ownJobsPage() {
  const query = new URLSearchParams();
  const list = await live(async (act) => {
    const { jobs, next_before: next } = await call(`api/user/jobs?${query}`);
    const everyone = query.has("everyone");
    const row = (job) => [
      [h("a.name", { href: `#/jobs/${job.job_id}` }, job.entrypoint), everyone && [h("br"), h("small", {}, job.owner)]],
      when(job.submitted_at),
      badge(job.status, TONES[job.status]),
      job.termination && seconds(job.execution_metadata.cpu_seconds),
      act("Erase", () => send("DELETE", `jobs/${job.job_id}`), `Erase ${job.entrypoint}, with its logs and files?`),
    ];
    const turn = (label, name, value) =>
      act(label, async () => {
        query.delete("before");
        value ? query.set(name, value) : query.delete(name);
      });
    return [
      jobs.length ? table(["Job", "Submitted", "State", "CPU", ""], jobs.map(row)) : h("p.hint", {}, "Jobs that you run while signed in, or with one of your keys, are kept here."),
      h("div.row", {},
        query.has("before") && turn("Newest", "before", null),
        next && turn("Older", "before", next),
        session.me.is_admin && turn(everyone ? "Only mine" : "Everyone's", "everyone", everyone ? null : 1)),
    ];
  });
  return page("My jobs", card("Kept jobs", list.element));
}
