// A text area with line numbers and indentation.

import { h } from "../dom.js";

const INDENT = "    ";

export function editor() {
  const numbers = h("pre.numbers", { "aria-hidden": "true" });
  const area = h("textarea", {
    "aria-label": "Code",
    "aria-description": "Tab indents. Press Escape first to move on with it.",
    spellcheck: "false",
    autocapitalize: "off",
    autocomplete: "off",
    autocorrect: "off",
    wrap: "off",
  });
  // Unlike an assignment, this keeps the undo history.
  const insert = (text) => document.execCommand(text ? "insertText" : "delete", false, text);
  const lineStart = () => area.value.slice(0, area.selectionStart).lastIndexOf("\n") + 1;

  function number() {
    numbers.textContent = area.value.split("\n").map((_, index) => index + 1).join("\n");
    numbers.scrollTop = area.scrollTop;
  }

  function shiftLines(outward) {
    const start = lineStart();
    const lines = area.value.slice(start, area.selectionEnd);
    const shifted = outward ? lines.replace(/^ {1,4}/gm, "") : lines.replace(/^(?=.)/gm, INDENT);
    const wasSelected = area.selectionStart !== area.selectionEnd;
    if (shifted === lines) return false;
    area.selectionStart = start;
    insert(shifted);
    if (wasSelected) area.selectionStart = start;
    return true;
  }

  /** Returns whether it has dealt with the key. */
  function type({ key, shiftKey }) {
    if (key === "Enter") {
      const line = area.value.slice(lineStart(), area.selectionStart);
      return insert(`\n${line.match(/^\s*/)[0]}${/[:{([]$/.test(line) ? INDENT : ""}`);
    }
    if (key !== "Tab") return false;
    const selected = area.selectionStart !== area.selectionEnd;
    return shiftKey || selected ? shiftLines(shiftKey) : insert(INDENT);
  }

  // Tab passes through until something is typed or clicked here, and again after Escape.
  let editing = false;
  area.addEventListener("keydown", (event) => {
    if (event.key === "Escape") editing = false;
    else if (event.key !== "Tab" && event.key !== "Shift") editing = true;
    const modified = event.ctrlKey || event.metaKey || event.altKey || event.isComposing;
    if (editing && !modified && type(event)) event.preventDefault();
  });
  area.addEventListener("pointerdown", () => (editing = true));
  area.addEventListener("blur", () => (editing = false));
  area.addEventListener("input", number);
  area.addEventListener("scroll", () => (numbers.scrollTop = area.scrollTop));

  return {
    element: h("div.editor", {}, numbers, area),
    get value() {
      return area.value;
    },
    set value(text) {
      area.value = text;
      number();
    },
  };
}
