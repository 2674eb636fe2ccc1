// The form that makes a job.

import { call } from "../api.js";
import { field, fill, gauge, h, notice } from "../dom.js";
import { seconds } from "../format.js";
import { recall, remember } from "../memory.js";
import { editor } from "./editor.js";
import { dropped, fileList } from "./files.js";
import { isStarter, starterOf, titleOf } from "./languages.js";
import { formOf, isLoneArchive } from "./request.js";

const QUOTA_SECONDS = 15;
const options = (pairs) => pairs.map(([value, text]) => h("option", { value }, text));

function makeControls(offer) {
  const plain = { spellcheck: "false", autocapitalize: "off" };
  const controls = {
    source: h("select", {}, options([["code", "Code"], ["files", "Files"]])),
    language: h("select", {}, options(offer.languages.map(({ name }) => [name, titleOf(name)]))),
    environment: h("select", {}, options(offer.templates.map((name) => [name, name]))),
    entrypoint: h("input", { ...plain, list: "entrypoints", placeholder: "job.json, main.py, …" }),
    code: editor(),
    args: h("input", { ...plain, placeholder: '--count 3 "two words"' }),
    stdin: h("textarea", { ...plain, rows: 2 }),
    manifest: h("textarea", {
      ...plain,
      rows: 3,
      placeholder: '{"timeout": 5, "cases": [{"stdin": "1 2", "expected_stdout": "3"}]}',
    }),
  };
  controls.code.value = starterOf(controls.language.value);
  controls.environment.value = "default";
  for (const [name, value] of Object.entries(recall("sessionStorage", "draft") ?? {})) {
    const offered = controls[name]?.options ?? [{ value }];
    if (name in controls && [...offered].some((each) => each.value === value)) controls[name].value = value;
  }
  return controls;
}

export function composer(offer, onAccepted) {
  const controls = makeControls(offer);
  const draft = () => Object.fromEntries(Object.entries(controls).map(([name, c]) => [name, c.value]));
  const attached = fileList(suggestEntrypoint);
  const entrypoints = h("datalist", { id: "entrypoints" });
  const [problem, quota, hint] = [h("div"), h("div.quota"), h("p.hint")];
  const button = h("button.primary", { onclick: run, "aria-keyshortcuts": "Control+Enter" },
    "Run", h("kbd", { "aria-hidden": "true" }, "Ctrl ↵"));
  const language = field("Language", controls.language);
  const entrypoint = field("Start with", controls.entrypoint);
  const more = h("details.more", { open: Boolean(draft().args || draft().stdin || draft().manifest) },
    h("summary", {}, "Arguments, input and limits"),
    field("Arguments", controls.args),
    field("Standard input", controls.stdin),
    field("Manifest fields, in JSON", controls.manifest));
  const element = h("section.card.composer", { "aria-label": "Job", oninput: arrange },
    h("div.toolbar", {}, field("Source", controls.source), language, entrypoint, entrypoints,
      field("Environment", controls.environment)),
    controls.code.element, hint, attached.element, more, problem,
    h("div.footer", {}, quota, button));

  function arrange(event) {
    if (event?.target === controls.language && isStarter(controls.code.value)) {
      controls.code.value = starterOf(controls.language.value);
    }
    const typed = controls.source.value === "code";
    language.hidden = controls.code.element.hidden = !typed;
    entrypoint.hidden = hint.hidden = typed;
    hint.textContent = isLoneArchive(attached.files)
      ? "The archive is unpacked. Its job.json counts only if you set nothing here."
      : "The files run as their job.json says, or from their main file.";
    remember("sessionStorage", "draft", draft());
  }

  /** Files that can run by themselves do; others lie beside the typed code. */
  function suggestEntrypoint() {
    const paths = [...attached.files.keys()];
    const extensions = offer.languages.flatMap((each) => each.extensions);
    const sources = paths.filter((path) => extensions.some((end) => path.toLowerCase().endsWith(end)));
    const usual = ["job.json", ...offer.languages.map((each) => each.main)];
    const complete = isLoneArchive(attached.files) || usual.some((name) => paths.includes(name));
    const untouched = isStarter(controls.code.value);
    if (complete || (sources.length && untouched)) controls.source.value = "files";
    if (!paths.length) controls.source.value = "code";
    if (!paths.includes(controls.entrypoint.value)) {
      controls.entrypoint.value = complete ? "" : (sources[0] ?? "");
    }
    fill(entrypoints, options(sources.slice(0, 200).map((path) => [path])));
    arrange();
  }

  async function showQuota() {
    const own = (await call("stats").catch(() => ({}))).your_quota;
    if (!own) return;
    fill(quota, gauge("CPU quota, last minute", own.used, own.limit, seconds),
      !own.can_submit && h("small", {}, own.reason));
  }

  async function attempt(act) {
    fill(problem);
    try {
      await act();
    } catch (error) {
      fill(problem, notice(error));
    }
  }

  async function run() {
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    await attempt(async () => {
      const { main } = offer.languages.find(({ name }) => name === controls.language.value);
      const body = await formOf(draft(), attached.files, main);
      onAccepted((await call("submit", { method: "POST", body })).job_id);
    });
    button.ariaBusy = null;
    showQuota();
  }

  /** Takes the page's shortcut and drops, until `signal` aborts. */
  function activate(signal) {
    const on = (name, applies, act) =>
      addEventListener(name, (event) => applies(event) && (event.preventDefault(), act(event)), { signal });
    const bringsFiles = (event) => event.dataTransfer.types.includes("Files");
    on("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey), run);
    on("dragover", bringsFiles, () => element.classList.add("target"));
    on("dragleave", bringsFiles, () => element.classList.remove("target"));
    on("drop", bringsFiles, (event) => {
      element.classList.remove("target");
      attempt(async () => attached.add(await dropped(event.dataTransfer)));
    });
    const timer = setInterval(() => document.hidden || showQuota(), QUOTA_SECONDS * 1000);
    signal.addEventListener("abort", () => clearInterval(timer));
    showQuota();
  }

  arrange();
  return { element, activate, showQuota };
}
