// The parts of a status document.

import { outputUrl } from "../api.js";
import { badge, gauge, h, section, table } from "../dom.js";
import { bytes, MB, plural, seconds } from "../format.js";

const IMAGE = /\.(png|jpe?g|gif|webp|avif|svg)$/i;
const IMAGES_SHOWN = 12;
const FILES_LISTED = 200;

export function usage(job) {
  const { limits, cases } = job;
  // Limits apply to each case, so the one that came nearest to them stands for all.
  const most = (name) =>
    job.termination && Math.max(...(cases ?? [job.execution_metadata]).map((each) => each[name]));
  const wall = most("wall_time_ms");
  return [
    gauge("CPU", most("cpu_seconds"), limits.cpu_seconds, seconds),
    gauge("Memory", most("memory_peak_bytes"), limits.memory_mb * MB, bytes),
    gauge("Time", wall && wall / 1000, limits.timeout, seconds),
  ];
}

/** The installer's and the compiler's words. */
export function preparation({ install, compile, status, termination }) {
  const step = (title, output, open) =>
    h("details.part", { open }, h("summary", {}, title), h("pre.step", { tabindex: 0 }, output));
  const failed = termination === "build_failed";
  return [
    install && step(`Packages, ${bytes(install.downloaded_bytes)} downloaded`,
      install.output.split("\n").slice(-40).join("\n"), status === "queued" || (failed && !compile)),
    compile?.output && step("Compiler", compile.output, true),
  ];
}

export function verdicts({ cases }) {
  if (!cases) return null;
  const tone = (verdict) => (verdict === "accepted" ? "good" : verdict ? "bad" : "plain");
  const rows = cases.map((each) => [
    each.name,
    badge(each.verdict?.replace("_", " ") ?? "not judged", tone(each.verdict)),
    each.verdict && seconds(each.cpu_seconds),
    each.verdict && bytes(each.memory_peak_bytes),
    h("code.excerpt", {}, (each.stdout + each.stderr).slice(0, 200)),
  ]);
  const accepted = cases.filter(({ verdict }) => verdict === "accepted").length;
  return section(`${accepted} of ${plural(cases.length, "case")} accepted`,
    table(["Case", "Verdict", "CPU", "Memory", "Printed"], rows));
}

/** An <img> runs no script of an SVG, and every link is a download. */
export function outputs(job) {
  const files = Object.values(job.output_files);
  if (!files.length && !job.skipped_outputs.length) return null;
  const url = (path) => outputUrl(job.job_id, path);
  const link = (path, text) => h("a.name", { href: url(path), download: true }, text);
  const images = files.filter(({ path }) => IMAGE.test(path)).slice(0, IMAGES_SHOWN);
  const item = (file) => h("li", {}, link(file.path, file.path), h("small", {}, bytes(file.size_bytes)));
  return section(
    "Files",
    h("div.images", {}, images.map(({ path }) => h("img", { src: url(path), alt: path }))),
    h("ul.files", {},
      files.slice(0, FILES_LISTED).map(item),
      job.skipped_outputs.map(({ path, reason }) =>
        h("li", {}, h("span.name", {}, path), h("small", {}, `not kept: ${reason}`))),
      files.length > 1 && h("li", {}, link("", `All ${plural(files.length, "file")} as tar.gz`))),
  );
}
