// A conversation as it is shown: from stored messages, and from the events of a turn.

import { send } from "../api.js";
import { badge, fill, h, notice } from "../dom.js";

const IMAGE = /\.(png|jpe?g|gif|webp|avif|svg)$/i;
const NOTES = {
  queued: () => "Waiting for the turn before this one.",
  cancelled: () => "Stopped.",
  fallback: (event) => `${event.original_model} failed, so ${event.fallback_model} answers.`,
  rate_limit_wait: (event) => `Waiting ${event.wait_seconds} s for a rate limit.`,
  secret_warning: (event) => `That looks like a secret (${event.patterns.join(", ")}), and is now in the history.`,
};

/** Text, with fenced code set apart. Nothing in it becomes markup. */
const prose = (text) =>
  text.split(/^```.*\n?/m).map((part, number) => part.trim() && h(number % 2 ? "pre.step" : "p", {}, part.trimEnd()));

function callText({ code, ...rest }) {
  const others = Object.keys(rest).length > 0 && JSON.stringify(rest, null, 1);
  return [others, code].filter(Boolean).map((text) => h("pre.step", { tabindex: 0 }, typeof text === "string" ? text : JSON.stringify(text)));
}

/** An <img> runs no script of an SVG, and every link is a download. `version` gets past the cache. */
export function files(base, paths, version = "") {
  const url = (path) => `${base}/files/${path.split("/").map(encodeURIComponent).join("/")}?${version}`;
  return paths.length > 0 && [
    h("div.images", {}, paths.filter((path) => IMAGE.test(path)).slice(0, 12).map((path) => h("img", { src: url(path), alt: path }))),
    h("p.row", {}, paths.map((path) => h("a", { href: url(path), download: true }, path))),
  ];
}

export function approval({ request_id, tool_name, args }, withCall = false) {
  const decide = (approved) => () =>
    send("POST", `api/v1/approvals/${request_id}/decide`, { approved })
      .then(() => element.remove(), (error) => fill(element, notice(error)));
  const element = h("div.approval", { role: "group", "aria-label": "Approval" }, withCall && callText(args),
    h("div.row", {}, h("b", {}, `Allow ${tool_name}?`),
      h("button.primary", { onclick: decide(true) }, "Allow"), h("button", { onclick: decide(false) }, "Refuse")));
  return element;
}

export function thread(base) {
  const element = h("div.thread", { role: "log", "aria-label": "Conversation", tabindex: 0 });
  const [calls, approvals] = [new Map(), new Map()];
  let writing = null;

  const add = (child) => {
    writing = null;
    return element.appendChild(child);
  };

  function write(kind, text) {
    if (writing?.kind !== kind) writing = { kind, node: add(h(`div.${kind}`)), text: "" };
    fill(writing.node, prose((writing.text += text)));
  }

  function begin({ id, name, args }) {
    const state = h("span", {}, badge("running", "busy"));
    const details = h("details", { open: true }, h("summary", {}, name, " ", state), callText(args));
    calls.set(id, { state, details, node: add(h("div.call", {}, details)) });
  }

  function end({ id, result, failed, job_id, files: paths }) {
    const call = calls.get(id);
    if (!call) return;
    calls.delete(id);
    fill(call.state, badge(failed ? "failed" : "done", failed ? "bad" : "good"));
    call.details.append(h("pre.step.printed", { tabindex: 0 }, result));
    if (job_id) call.details.append(h("a.hint", { href: `#/jobs/${job_id}` }, "Job and receipt"));
    call.node.append(...(files(base, paths, id) || []));
  }

  const shows = {
    assistant_text: ({ text }) => write("said", text),
    thinking_content: ({ text }) => write("thought", text),
    tool_start: begin,
    tool_result: end,
    approval_request: (event) => approvals.set(event.request_id, add(approval(event))),
    approval_resolved: (event) => approvals.get(event.request_id)?.remove(),
    error: (event) => add(notice(event)),
    response() {
      for (const call of calls.values()) fill(call.state, badge("interrupted"));
      for (const each of approvals.values()) each.remove();
    },
    message({ role, content, media = [], tool_calls = [], ...rest }) {
      if (role === "tool") return end({ ...rest, id: rest.tool_call_id, result: content });
      if (content || media.length) add(h(role === "user" ? "div.asked" : "div.said", {}, prose(content), media.map((kind) => badge(kind))));
      tool_calls.forEach(begin);
    },
  };

  /** Follows the end, unless the reader has scrolled up. */
  function show(event) {
    const atEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 80;
    if (event.type in NOTES) add(h("p.hint", {}, NOTES[event.type](event)));
    shows[event.type]?.(event);
    if (atEnd) element.scrollTop = element.scrollHeight;
  }

  // An image takes its room only when it has loaded.
  element.addEventListener("load", ({ target }) => target.closest(".call:last-child, .call:nth-last-child(2)") && (element.scrollTop = element.scrollHeight), true);
  return { element, show };
}
