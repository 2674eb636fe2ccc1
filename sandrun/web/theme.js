// Light or dark: as the system has it, until the button is used.

import { h } from "./dom.js";
import { recall, remember } from "./memory.js";

export function themeButton() {
  const root = document.documentElement;
  root.style.colorScheme = recall("localStorage", "theme") ?? "";
  const flip = () => {
    const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
    const next = (root.style.colorScheme || system) === "dark" ? "light" : "dark";
    root.style.colorScheme = next;
    remember("localStorage", "theme", next === system ? null : next);
  };
  const label = "Switch between light and dark";
  return h("button.quiet", { onclick: flip, title: label, "aria-label": label }, h("span.moon"));
}
