// The files of a job: picked, or dropped, with their folders.

import { fill, h } from "../dom.js";
import { bytes, plural } from "../format.js";

const MOST = 10_000;
const LISTED = 50;
const LITTER = /(^|\/)(\.git|__pycache__|node_modules|\.venv)(\/|$)/;

async function* walk(entry) {
  if (LITTER.test(entry.fullPath)) return;
  if (entry.isFile) {
    yield [entry.fullPath.slice(1), await new Promise((...settle) => entry.file(...settle))];
    return;
  }
  const reader = entry.createReader();
  const next = () => new Promise((...settle) => reader.readEntries(...settle));
  for (let batch = await next(); batch.length; batch = await next()) {
    for (const child of batch) yield* walk(child);
  }
}

/** Resolves to [path, file] pairs. It must be called during the drop event. */
export async function dropped(transfer) {
  const items = [...transfer.items].filter((item) => item.kind === "file");
  const found = [];
  for (const [entry, file] of items.map((item) => [item.webkitGetAsEntry(), item.getAsFile()])) {
    for await (const pair of entry ? walk(entry) : [[file.name, file]]) {
      if (found.push(pair) > MOST) throw new Error(`That is over the limit of ${plural(MOST, "file")}.`);
    }
  }
  return found;
}

export function fileList(onChange) {
  const files = new Map();
  const list = h("ul.files");

  function change(act) {
    act();
    const item = ([path, file]) => {
      const remove = { onclick: () => change(() => files.delete(path)), "aria-label": `Remove ${path}` };
      return h("li", {}, h("span.name", {}, path), h("small", {}, bytes(file.size)), h("button.quiet", remove, "×"));
    };
    const more = files.size > LISTED && h("li", {}, `and ${plural(files.size - LISTED, "more file")}`);
    fill(list, [...files].slice(0, LISTED).map(item), more);
    clear.hidden = files.size === 0;
    onChange();
  }

  /** A lone folder that comes first is the job's own folder. */
  function add(pairs) {
    const top = pairs[0]?.[0].match(/^[^/]+\//)?.[0];
    const enter = top && !files.size && pairs.every(([path]) => path.startsWith(top));
    change(() => pairs.forEach(([path, file]) => files.set(enter ? path.slice(top.length) : path, file)));
  }

  function picker(label, attributes) {
    const input = h("input", { type: "file", multiple: true, hidden: true, ...attributes });
    input.addEventListener("change", () => {
      const pairs = [...input.files].map((file) => [file.webkitRelativePath || file.name, file]);
      add(pairs.filter(([path]) => !LITTER.test(path)));
      input.value = "";
    });
    return [h("button", { onclick: () => input.click() }, label), input];
  }

  const clear = h("button.quiet", { onclick: () => change(() => files.clear()), hidden: true }, "Remove all");
  const element = h(
    "div.attachments",
    {},
    h("div.row", {}, picker("Add files"), picker("Add a folder", { webkitdirectory: true }), clear,
      h("small.wide", {}, "or drop files, a folder or an archive anywhere")),
    list,
  );
  return { element, files, add };
}
