// What a job prints. Only its end is kept in the page, which so stays quick.

import { h } from "../dom.js";

const CHARACTERS = 200_000;
const PIECES = 5000;
const COLOUR_CODES = /\x1b\[[0-9;?]*[A-Za-z]/g;

export function logView(jobId) {
  const pre = h("pre.log", { tabindex: 0, role: "log", "aria-label": "Output" });
  const cut = h("p.hint", { hidden: true }, "This is the end of the output. ",
    h("a", { href: `logs/${jobId}`, download: "output.txt" }, "Download all of it"));
  const pieces = [];
  let size = 0;
  let drawing = false;

  function draw() {
    drawing = false;
    const atEnd = pre.scrollHeight - pre.scrollTop - pre.clientHeight < 24;
    for (const piece of pieces.filter((each) => !each.node)) {
      if (pre.lastChild?.className !== piece.stream) pre.append(h(`span.${piece.stream}`));
      piece.node = pre.lastChild.appendChild(new Text(piece.text));
    }
    if (atEnd) pre.scrollTop = pre.scrollHeight;
  }

  function append(stream, printed) {
    const text = printed.replace(COLOUR_CODES, "").slice(-CHARACTERS);
    pieces.push({ stream, text });
    size += text.length;
    cut.hidden &&= printed.length <= CHARACTERS;
    while (size > CHARACTERS || pieces.length > PIECES) {
      const oldest = pieces.shift();
      size -= oldest.text.length;
      oldest.node?.remove();
      if (pre.firstChild?.childNodes.length === 0) pre.firstChild.remove();
      cut.hidden = false;
    }
    if (!drawing) requestAnimationFrame(draw);
    drawing = true;
  }

  return { element: h("div", {}, cut, pre), append, finish: () => pre.classList.add("finished") };
}
