// The task board, and one task. Both follow the scheduler's events.

import { call, listen, send } from "../api.js";
import { badge, field, fill, h, notice, table } from "../dom.js";
import { plural, seconds } from "../format.js";
import { card, form, input, live, page, select, when } from "../widgets.js";
import { approval, files } from "./thread.js";

const TONES = { pending: "busy", running: "busy", success: "good", failed: "bad", timeout: "bad" };
const dollars = (amount) => `$${amount.toFixed(amount && amount < 0.01 ? 4 : 2)}`;

/** Loads again after every event, and on every connection, but never twice at once. */
function follow(signal, reload) {
  let [loading, stale] = [false, false];
  async function again() {
    stale = true;
    if (loading) return;
    for (loading = true; stale && !signal.aborted; ) {
      stale = false;
      await reload().catch(() => {}); // the next event tries again
    }
    loading = false;
  }
  listen("api/events", signal, { message: again, open: again });
}

const waiting = () => call("api/v1/approvals").catch(() => []);

function tile(task, approvals, act) {
  const facts = [
    task.queuePosition && `number ${task.queuePosition}`,
    task.status === "running" && task.worktree,
    task.completedAt && seconds(task.durationMs / 1000),
    task.costUsd > 0 && dollars(task.costUsd),
  ];
  return h("article.tile", {},
    h("a", { href: `#/tasks/${task.id}` }, task.prompt),
    h("div.row", {}, badge(task.status, TONES[task.status]), task.priority !== "normal" && badge(task.priority),
      task.tags.map((tag) => badge(tag)), h("small", {}, facts.filter(Boolean).join(" · ")),
      task.status === "pending" && act("Cancel", () => send("DELETE", `api/tasks/${task.id}`))),
    approvals.filter((each) => each.conversation_id === task.id).map((each) => approval(each, true)));
}

async function boardPage(signal) {
  const filter = h("input", { type: "search", "aria-label": "Filter", placeholder: "Filter by prompt" });
  const board = await live(async (act) => {
    const [tasks, stats, approvals] = await Promise.all([
      call(`api/tasks?limit=300&q=${encodeURIComponent(filter.value)}`), call("api/stats"), waiting()]);
    const column = (title, some) =>
      h("section", { "aria-label": title }, h("h3", {}, `${title} · ${some.length}`), some.slice(0, 50).map((task) => tile(task, approvals, act)));
    const pending = tasks.filter(({ status }) => status === "pending").sort((a, b) => a.queuePosition - b.queuePosition);
    return [
      h("p.hint", {}, `${stats.activeWorkers} of ${plural(stats.activeWorkers + stats.availableWorkers, "worker")} busy · ${dollars(stats.totalCost)} spent`),
      h("div.board", {}, column("Pending", pending), column("Running", tasks.filter(({ status }) => status === "running")),
        column("Ended", tasks.filter(({ completedAt }) => completedAt))),
    ];
  });
  filter.addEventListener("input", board.reload);
  follow(signal, board.reload);
  const submit = (data) =>
    send("POST", "api/tasks", {
      prompt: data.get("prompt"),
      priority: data.get("priority"),
      agent: data.get("agent") || null,
      tags: data.get("tags").split(/[\s,]+/).filter(Boolean),
    }).then(() => null);
  return page("Tasks",
    card("New task", form("Queue", submit,
      h("fieldset", {}, field("Prompt", h("textarea", { name: "prompt", required: true, rows: 2, maxlength: 5000 }))),
      field("Priority", select("priority", ["normal", "low", "high", "urgent"].map((name) => [name, name]))),
      field("Agent", input("agent", { required: false, placeholder: "The usual one" })),
      field("Tags", input("tags", { required: false })))),
    card("Board", filter, board.element));
}

async function taskPage(signal, taskId) {
  const [base, element] = [`api/tasks/${taskId}`, h("div.page")];
  const detail = ({ job_id, ...rest } = {}) => [
    Object.entries(rest).filter(([, value]) => value !== null).map((pair) => pair.join(": ")).join(", "),
    job_id && [" ", h("a", { href: `#/jobs/${job_id}` }, "Job and receipt")],
  ];
  async function show() {
    const [task, made, approvals] = await Promise.all([call(base), call(`${base}/files`), waiting()]);
    fill(element, h("h1", {}, "Task"),
      card("Prompt", h("p.verbatim", {}, task.prompt),
        h("div.row", { role: "status" }, badge(task.status, TONES[task.status]),
          h("small", {}, `${task.agent} · ${seconds(task.durationMs / 1000)} · ${plural(task.tokenInput + task.tokenOutput, "token")} · ${dollars(task.costUsd)}`),
          task.commit && h("small", {}, `${task.commit.slice(0, 10)} on ${task.worktree}`)),
        task.error && notice(task.error),
        approvals.filter((each) => each.conversation_id === taskId).map((each) => approval(each, true))),
      (task.output || made.length > 0) && card("Output", h("p.verbatim", {}, task.output), files(base, made.map(({ path }) => path))),
      task.events.length > 0 && card("Events", table(["When", "What", ""], task.events.map((e) => [when(e.timestamp), e.type, detail(e.data)]))));
  }
  await show();
  follow(signal, show);
  return element;
}

export const tasksPage = ({ signal, parts: [taskId] }) => (taskId ? taskPage(signal, taskId) : boardPage(signal));
