// One job, from the queue to its receipt.

import { call, sleep } from "../api.js";
import { badge, fill, h, notice } from "../dom.js";
import { follow } from "./follow.js";
import { logView } from "./log.js";
import { outputs, preparation, usage, verdicts } from "./parts.js";
import { receiptView } from "./receipt.js";

export const TONES = { queued: "busy", running: "busy", completed: "good", failed: "bad" };
const GONE = "This job has expired, or isn't yours to see.";

function sentence(job) {
  if (job.error) return job.error;
  if (job.termination) return job.cases ? "Every case was judged." : "The job exited with code 0.";
  if (job.status === "running") return `${job.execution_metadata.interpreter} in a sandbox`;
  return job.queue_position ? `Position ${job.queue_position} in the queue` : "Waiting for packages or a GPU";
}

export function jobView(jobId, signal, onEnd) {
  const state = h("div.state", { role: "status" }, badge("connecting", "busy"));
  const stop = h("button.danger", { hidden: true, onclick: cancel }, "Stop");
  const [gauges, before, cases, after] = [h("div.gauges"), h("div"), h("div"), h("div")];
  const log = logView(jobId);
  const element = h("div", {}, h("div.heading", {}, state, stop), gauges, before, log.element, cases, after);
  let latest = null;

  function show(job) {
    latest = job;
    fill(state, badge(job.status, TONES[job.status]), h("span", {}, sentence(job)));
    stop.hidden = Boolean(job.termination);
    fill(gauges, usage(job));
    fill(before, preparation(job));
    fill(cases, verdicts(job));
  }

  function cancel() {
    call(`jobs/${jobId}?keep=1`, { method: "DELETE" }).catch((error) => fill(after, notice(error)));
  }

  // No frame tells of a move in the queue, because that is other callers' doing.
  async function watchQueue() {
    while (!signal.aborted && (!latest || latest.status === "queued")) {
      await sleep(1);
      const job = latest?.queue_position && (await call(`status/${jobId}`, { signal }).catch(() => null));
      if (job?.status === "queued" && latest.status === "queued") show(job);
    }
  }

  function finish(job) {
    show(job);
    log.finish();
    const cut = job.truncated && notice("The job printed more than the server keeps.");
    const replicas = job.replicas && h("p.part", {}, `Its ${job.replicas.receipts.length} replicas `,
      job.replicas.agree ? badge("agree", "good") : badge("differ", "bad"));
    fill(after, cut, replicas, outputs(job), receiptView(job, signal));
    onEnd();
  }

  function giveUp(error) {
    stop.hidden = true;
    fill(state, badge("unavailable"), h("span", {}, error.status === 404 ? GONE : error.message));
    log.element.hidden = !latest;
  }

  const lost = () => fill(state, badge("reconnecting", "busy"), h("span", {}, "The connection was lost."));
  follow(jobId, signal, { text: log.append, status: show, lost }).then(finish, giveUp);
  watchQueue();
  return element;
}
