// Shows a job's receipt, and what came of checking it.

import { call } from "../api.js";
import { badge, fill, h, section } from "../dom.js";
import { plural } from "../format.js";
import { Mismatch, verify } from "./verify.js";

async function check(job, signal) {
  const envelope = await call(`receipt/${job.job_id}`, { signal });
  if (!crypto.subtle) throw new Error("A browser can check it only over HTTPS.");
  const { predicate, hashed } = await verify(envelope, job, signal);
  const total = Object.keys(job.output_files).length;
  const files = `${hashed < total ? `${hashed} of ` : ""}${plural(total, "file")}`;
  const checked = total ? `the signature, the output and ${files}` : "the signature and the output";
  const fact = (name, value) => [h("dt", {}, name), h("dd", {}, h("code", {}, value))];
  return [
    h("p", {}, badge("verified", "good"), ` This browser checked ${checked}.`),
    h("dl", {}, fact("Worker", predicate.worker_id), fact("Job hash", predicate.job_hash)),
  ];
}

function explain(error) {
  return error instanceof Mismatch
    ? h("p", { role: "alert" }, badge("invalid", "bad"), ` ${error.message}`)
    : h("p", {}, badge("not checked"), ` ${error.message} Try `, h("code", {}, "sandrun verify"), ".");
}

export function receiptView(job, signal) {
  const finding = h("div", {}, h("p", {}, badge("checking")));
  check(job, signal).catch(explain).then((content) => fill(finding, content));
  const link = h("a", { href: `receipt/${job.job_id}`, download: "receipt.json" }, "Download the receipt");
  return section("Receipt", finding, link);
}
