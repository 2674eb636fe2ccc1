// Searching Hugging Face, and the downloads from it.

import { call, send, sleep } from "../api.js";
import { badge, field, fill, gauge, h, notice, table } from "../dom.js";
import { bytes } from "../format.js";
import { card, form, input, live } from "../widgets.js";

const HUB = "api/admin/hf";
const TONES = { downloading: "busy", complete: "good", failed: "bad" };

export async function hubCard(signal, onComplete) {
  let running = 0;
  const downloads = await live(async (act) => {
    const list = (await call(`${HUB}/downloads`)).downloads;
    const before = running;
    running = list.filter(({ status }) => status === "downloading").length;
    if (running < before) onComplete();
    const row = (each) => [
      [h("b", {}, each.filename), h("br"), h("small", {}, each.error ?? each.hf_repo)],
      gauge("", each.progress_bytes, each.total_bytes, bytes),
      badge(each.status, TONES[each.status]),
      each.status === "downloading"
        ? act("Cancel", () => send("DELETE", `${HUB}/downloads/${each.id}`))
        : each.status !== "complete" && act("Go on", () => begin(each.hf_repo, each.filename)),
    ];
    return list.length > 0 && table(["Download", "Progress", "State", ""], list.toReversed().map(row));
  });

  async function begin(repository, filename) {
    await send("POST", `${HUB}/download`, { hf_repo: repository, filename });
    running += 1;
    await downloads.reload();
  }

  async function files(repository) {
    const offered = (await call(`${HUB}/files?${new URLSearchParams({ repo: repository })}`)).files;
    const row = (act) => (file) => [file.filename, bytes(file.size_bytes), act("Download", () => begin(repository, file.filename))];
    return (await live(async (act) => table(["File", "Size", ""], offered.map(row(act))))).element;
  }

  function repository({ id, downloads: times }) {
    const content = h("div");
    const ontoggle = () => files(id).catch(notice).then((found) => fill(content, found));
    return h("details", { ontoggle }, h("summary", {}, `${id} · ${times.toLocaleString("en")} downloads`), content);
  }

  async function search(data) {
    const { models } = await call(`${HUB}/search?${new URLSearchParams(data)}`);
    return models.length ? models.map(repository) : h("p.hint", {}, "No repository with GGUF files matches.");
  }

  (async () => {
    while (!signal.aborted) {
      await sleep(0.5);
      if (running) await downloads.reload().catch(() => {});
    }
  })();
  return card("From Hugging Face", downloads.element, form("Search", search, field("Words", input("q"))));
}
