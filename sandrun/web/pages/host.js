// What this host offers, and how busy it is.

import { call } from "../api.js";
import { badge, gauge, h, table } from "../dom.js";
import { bytes, MB } from "../format.js";
import { card } from "../widgets.js";

export async function hostPage({ signal }) {
  const [offer, about, health] = await Promise.all([
    call("environments", { signal }),
    call(".", { signal }),
    fetch("health", { signal }).then((response) => response.json()), // a 503 has one too
  ]);
  const languages = offer.languages.map((each) => [
    h("b", {}, each.name),
    each.version,
    h("code", {}, each.main),
    each.compiled ? "compiled" : "",
  ]);
  const templates = offer.details.map((each) => [
    h("b", {}, each.name),
    each.description,
    each.built ? badge("ready", "good") : badge("built on first use"),
    each.size_mb ? bytes(each.size_mb * MB) : "",
  ]);
  const gpus = offer.gpus.map((gpu) => [gpu.device_id, gpu.name, bytes(gpu.vram_mb * MB)]);
  return h(
    "div.page",
    {},
    h("h1", {}, "This host ", badge(health.status, health.error ? "bad" : "good")),
    card(
      `sandrun ${about.version}`,
      h("div.gauges", {},
        gauge("Running", health.active_jobs, health.workers, String),
        gauge("Waiting", health.queue_length, null, String)),
      h("p", {}, `Without a credential: ${about.limits}.`),
      h("p", {}, "Worker id: ", h("code", {}, health.worker_id)),
    ),
    card("Python environments", table(["Name", "Holds", "State", "Size"], templates)),
    card("Languages", table(["Name", "Version", "Usual file", "Kind"], languages)),
    gpus.length > 0 && card("GPUs", table(["Device", "Name", "Memory"], gpus)),
  );
}
