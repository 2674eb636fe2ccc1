// The host's state as it changes, and the weights of the queue.

import { call, listen, send } from "../api.js";
import { badge, field, fill, gauge, h, table } from "../dom.js";
import { bytes, MB, seconds } from "../format.js";
import { card, form, input, live, page } from "../widgets.js";

const SETTINGS = "api/admin/settings";
const LABELS = {
  fairness_base_priority: "Base priority",
  fairness_wait_weight: "Weight of a second's wait",
  fairness_usage_weight: "Weight of use",
  fairness_usage_scale: "Scale of use, in tokens",
  fairness_window_minutes: "Minutes that use counts",
  queue_timeout_secs: "Timeout, in seconds",
};

function state(now) {
  const memory = (label, part) => part && gauge(label, part.used_mb * MB, part.total_mb * MB, bytes);
  const process = (each) => [
    [h("b", {}, each.model), h("br"), h("small", {}, each.status.split("\n")[0])],
    `${each.parallel} × ${each.context_size}`,
    bytes(each.memory_mb * MB),
    each.gpus.join(", ") || "none",
    badge(each.state, each.healthy ? "good" : "busy"),
  ];
  const queues = Object.entries(now.queues).map(([name, queue]) => [name, queue.depth, seconds(queue.avg_wait_ms / 1000)]);
  return [
    card("Now", h("div.gauges", {},
      gauge("CPU", now.cpu_percent, 100, (percent) => `${Math.round(percent)}%`),
      memory("Memory for models", now.model_memory),
      gauge("Disk", now.disk.used_bytes, now.disk.total_bytes, bytes),
      gauge("Jobs running", now.jobs_running, null, String),
      gauge("Jobs waiting", now.jobs_waiting, null, String),
      memory("GPU memory, estimated", now.gpu_memory))),
    card("Loaded models", now.containers.length
      ? [table(["Model", "Context", "Memory", "GPUs", "State"], now.containers.map(process)), table(["Queue", "Waiting", "Recent wait"], queues)]
      : h("p.hint", {}, "None is loaded.")),
  ];
}

export async function systemPage({ signal }) {
  const now = h("div.page-part", {}, state(await call("api/admin/system")));
  listen("api/user/events", signal, { metrics: (metrics) => fill(now, state(metrics)) });
  const weights = await live(async () => {
    const values = await call(SETTINGS);
    const save = (data) => send("PUT", SETTINGS, Object.fromEntries([...data].map(([name, value]) => [name, Number(value)])));
    return form("Save", (data) => save(data).then(weights.reload),
      Object.entries(LABELS).map(([name, label]) => field(label, input(name, { type: "number", step: "any", value: values[name] }))));
  });
  return page("System", now, card("The models' queue", weights.element));
}
