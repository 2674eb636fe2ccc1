// A module: its form, or one of its jobs with its log and results as they come.

import { call, send, sleep, socket } from "../api.js";
import { badge, fill, h, notice } from "../dom.js";
import { plural } from "../format.js";
import { card, page } from "../widgets.js";
import { moduleForm } from "./form.js";
import { TONES } from "./list.js";

const SHOWN = 500;

/** Keeps the last of its lines, and follows them unless the reader has scrolled up. */
function tail(label) {
  const element = h("pre.log", { tabindex: 0, role: "log", "aria-label": label });
  function add(line) {
    const atEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 24;
    element.append(line);
    if (element.childNodes.length > SHOWN) element.firstChild.remove();
    if (atEnd) element.scrollTop = element.scrollHeight;
  }
  return { element, add };
}

async function followLog(jobId, signal, log, hasEnded) {
  let after = 0;
  do {
    const line = socket(`jobs/${jobId}/logs/stream?after=${after}`);
    signal.addEventListener("abort", () => line.close());
    line.onmessage = ({ data }) => {
      const { id, level, message } = JSON.parse(data);
      if (!id) return;
      after = id;
      log.add(h(["WARNING", "ERROR"].includes(level) ? "div.bad" : "div", {}, `${level.padEnd(8)}${message}`));
    };
    const { code } = await new Promise((resolve) => (line.onclose = resolve));
    if (code === 1000) return;
    await sleep(1);
  } while (!signal.aborted && !hasEnded());
}

function jobView(job, signal) {
  const [state, problem, total] = [h("div.state", { role: "status" }), h("div"), h("small")];
  const [log, results] = [tail("Log entries"), tail("Result entries")];
  const stop = h("button.danger", { onclick: () => send("POST", `jobs/${job.id}/stop`).catch((error) => fill(problem, notice(error))) }, "Stop");
  let had = 0;

  async function show() {
    fill(state, badge(job.status, TONES[job.status]), h("span", {}, job.error),
      job.completed_at && h("a", { href: `#/jobs/${job.id}` }, "Files and receipt"));
    stop.hidden = Boolean(job.completed_at);
    fill(total, plural(job.result_count, "result"), job.result_count > SHOWN && `, of which these are the last ${SHOWN}`);
    for (had = Math.max(had, job.result_count - SHOWN); had < job.result_count; ) {
      for (const { id, data } of (await call(`jobs/${job.id}/results?offset=${had}`, { signal })).results) {
        results.add(h("div", {}, JSON.stringify(data).slice(0, 2000)));
        had = id;
      }
    }
  }

  (async () => {
    while (!signal.aborted) {
      try {
        job = await call(`jobs/${job.id}`, { signal });
        fill(problem);
        await show();
        if (job.completed_at) return;
      } catch (error) {
        fill(problem, notice(error));
        if (error.status >= 400 && error.status < 429) return;
      }
      await sleep(0.5);
    }
  })();
  followLog(job.id, signal, log, () => job.completed_at);
  return [h("section.card", {}, h("div.heading", {}, state, stop), problem), card("Log", log.element), card("Results", total, results.element)];
}

export async function modulePage({ signal, parts: [moduleId, jobId] }) {
  if (jobId) return page(h("a", { href: `#/modules/${moduleId}` }, moduleId), jobView(await call(`jobs/${jobId}`), signal));
  const module = await call(`modules/${moduleId}`);
  return page(module.name, moduleForm(module));
}
