// A pool's workers, as this gateway sees them.

import { call, sleep } from "../api.js";
import { badge, gauge, h, table } from "../dom.js";
import { card, live, page } from "../widgets.js";

export async function poolPage({ signal }) {
  const view = await live(async () => {
    const pool = await call("pool", { signal });
    const row = (worker) => [
      h("code", { title: worker.worker_id }, worker.worker_id.slice(0, 12)),
      worker.is_healthy ? badge("healthy", "good") : [badge("unhealthy", "bad"), " ", h("small", {}, worker.problem)],
      `${worker.active_jobs} of ${worker.max_concurrent_jobs}`,
      worker.languages.join(", "),
      worker.gpus || "",
    ];
    return [
      h("div.gauges", {},
        gauge("Healthy workers", pool.healthy_workers, null, (count) => `${count} of ${pool.total_workers}`),
        gauge("Queued jobs", pool.queued_jobs, null, String),
        gauge("Stored jobs", pool.total_jobs, null, String)),
      table(["Worker", "State", "Jobs", "Languages", "GPUs"], pool.workers.map(row)),
    ];
  });
  (async () => {
    while (!signal.aborted) await sleep(2).then(view.reload).catch(() => {}); // the next one tries again
  })();
  return page("Pool", card("Workers", view.element));
}
