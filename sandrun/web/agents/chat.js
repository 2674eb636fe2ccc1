// The caller's channels, and one of them to talk in.

import { call, request, send, sleep } from "../api.js";
import { fill, h, notice } from "../dom.js";
import { select } from "../widgets.js";
import { thread } from "./thread.js";

const CHANNELS = "api/v1/channels";

async function* eventsOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", piece; !(piece = await reader.read()).done; ) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data: ")) yield JSON.parse(line.slice(6));
  }
}

export async function chatPage({ signal, parts: [chosen] }) {
  const bots = await call("api/v1/bots");
  let channel = chosen && (await call(`${CHANNELS}/${chosen}`));
  let view;
  const base = () => `${CHANNELS}/${channel.id}`;
  const [list, place, problem] = [h("nav.channels", { "aria-label": "Channels" }), h("div.place"), h("div")];
  const text = h("textarea", { "aria-label": "Message", rows: 2, placeholder: "Ask something. Enter sends." });
  const bot = select("bot", bots.map(({ id, name }) => [id, name ?? id]), { "aria-label": "Bot" });
  const picker = h("input", { type: "file", multiple: true, "aria-label": "Files for the workspace" });
  const go = h("button.primary", {}, "Send");
  const stop = h("button.danger", { type: "button", hidden: true }, "Stop");
  const report = (error) => signal.aborted || fill(problem, notice(error));
  const setBusy = (busy) => ([go.hidden, stop.hidden] = [busy, !busy]);

  async function showList() {
    const remove = () => confirm(`Delete ${channel.name}?`) &&
      send("DELETE", base()).then(() => (location.hash = "#/chat"), report);
    fill(list, h("a.button", { href: "#/chat" }, "New chat"),
      (await call(CHANNELS)).map(({ id, name }) => h("a", { href: `#/chat/${id}`, "aria-current": id === channel?.id && "page" }, name)),
      channel && h("button.danger", { onclick: remove }, "Delete this chat"));
  }

  /** Also catches up with a turn whose stream this page doesn't have, until that ends. */
  async function showHistory() {
    fill(place, (view = thread(base())).element);
    const seen = new Set();
    const fresh = (id) => !seen.has(id) && seen.add(id);
    for (let busy = true; busy && !signal.aborted; ) {
      ({ busy } = await call(base(), { signal }));
      setBusy(busy);
      for (const said of await call(`${base()}/messages?limit=200`, { signal })) {
        if (fresh(said.id)) view.show({ ...said, type: "message" });
      }
      for (const each of busy ? await call("api/v1/approvals", { signal }) : []) {
        if (each.conversation_id === channel.id && fresh(each.request_id)) view.show({ ...each, type: "approval_request" });
      }
      if (busy) await sleep(1);
    }
    view.show({ type: "response" });
  }

  async function talk() {
    if (!channel) {
      channel = await send("POST", CHANNELS, { name: text.value.trim().slice(0, 60), bot_id: bot.value });
      history.replaceState(null, "", `#/chat/${channel.id}`);
      fill(place, (view = thread(base())).element);
      await showList();
    }
    for (const file of picker.files) {
      await request(`${base()}/files/${encodeURIComponent(file.name)}`, { method: "PUT", body: file });
    }
    const added = [...picker.files].map(({ name }) => name).join(", ");
    const message = text.value + (added && `\n\nFiles in the workspace: ${added}`);
    const body = JSON.stringify({ message, channel_id: channel.id, bot_id: bot.value });
    const response = await request("chat/stream", { method: "POST", body, signal });
    text.value = picker.value = "";
    view.show({ type: "message", role: "user", content: message });
    for await (const event of eventsOf(response)) view.show(event);
  }

  const composer = h("form.composer", {}, text, h("div.row", {}, bot, picker, go, stop));
  composer.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (go.hidden || !text.value.trim()) return;
    fill(problem);
    setBusy(true);
    await talk().catch(report);
    setBusy(false);
  });
  text.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    composer.requestSubmit();
  });
  stop.addEventListener("click", () => channel && send("POST", "chat/cancel", { channel_id: channel.id }).catch(report));

  await showList();
  if (channel) {
    bot.value = bots.some(({ id }) => id === channel.bot_id) ? channel.bot_id : "default";
    showHistory().catch(report);
  } else {
    fill(place, h("p.hint", {}, "The bot can run code in a sandbox, on files that you give it."));
  }
  return h("div.chat", {}, list, h("section.card", { "aria-label": "Chat" }, place, problem, composer));
}
