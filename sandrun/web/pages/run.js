// The workbench: a job's form beside its result.

import { call } from "../api.js";
import { composer } from "../compose/form.js";
import { fill, h } from "../dom.js";
import { jobView } from "../job/view.js";

// It is made once, so that the form keeps its files, its focus and its undo history.
let bench;

async function makeBench() {
  const result = h("section.card.result", { "aria-label": "Result" });
  const form = composer(await call("environments"), (jobId) => {
    location.hash = `#/jobs/${jobId}`;
    result.scrollIntoView({ block: "nearest", behavior: "smooth" });
  });
  return { form, result, element: h("div.workbench", {}, form.element, result) };
}

export async function runPage({ signal, parts: [jobId] }) {
  bench ??= await makeBench();
  if (signal.aborted) return bench.element;
  bench.form.activate(signal);
  const welcome = h(
    "div.empty",
    {},
    h("h2", {}, "Nothing has run yet"),
    h("p", {}, "Your code runs in a sandbox of its own. Its output appears here as it is printed, ",
      "followed by its files and a signed receipt."),
  );
  fill(bench.result, jobId ? jobView(jobId, signal, bench.form.showQuota) : welcome);
  return bench.element;
}
