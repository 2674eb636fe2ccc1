import { readFileSync, writeFileSync } from "node:fs";
import { marked } from "marked";

const html = marked.parse(readFileSync("notes.md", "utf8"));
writeFileSync("notes.html", html);
console.log(html.split("\n")[0]);
