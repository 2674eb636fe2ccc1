// Turns what the form holds into the body of POST /submit.

const ARCHIVE = /\.(zip|tar|tgz|tbz2?|txz|tar\.\w+)$/i;

export const isLoneArchive = (files) => files.size === 1 && ARCHIVE.test([...files.keys()][0]);

/** Splits at spaces, except within quotes. */
function words(line) {
  const found = line.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? [];
  return found.map((word) => word.replace(/"([^"]*)"|'([^']*)'/g, "$1$2"));
}

function parseObject(text, name) {
  let value;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new Error(`${name} is not valid JSON: ${error.message}`);
  }
  if (value?.constructor !== Object) throw new Error(`${name} must be a JSON object.`);
  return value;
}

async function textOf(file) {
  const data = new Uint8Array(await file.arrayBuffer());
  const encoding = { 255: "utf-16le", 254: "utf-16be" }[data[0]] ?? "utf-8";
  return new TextDecoder(encoding).decode(data);
}

/** `draft` holds the controls' values, and `main` names the file that typed code becomes. */
export async function formOf(draft, attached, main) {
  const files = new Map(attached);
  const typed = draft.source === "code";
  if (typed) {
    if (files.has(main)) throw new Error(`Your code becomes ${main}; remove the file of that name.`);
    files.set(main, new Blob([draft.code]));
  }
  if (!files.size) throw new Error("Add the files to run, or switch to Code.");

  const fields = {
    ...(typed && { entrypoint: main, interpreter: draft.language }),
    ...(!typed && draft.entrypoint && { entrypoint: draft.entrypoint }),
    ...(draft.environment !== "default" && { environment: draft.environment }),
    ...(draft.args.trim() && { args: words(draft.args) }),
    ...(draft.stdin && { stdin: draft.stdin }),
    ...(draft.manifest.trim() && parseObject(draft.manifest, "The manifest")),
  };
  const form = new FormData();
  // The server reads job.json only if no manifest comes with the form.
  if (Object.keys(fields).length) {
    const own = !typed && files.has("job.json") && (await textOf(files.get("job.json")));
    form.append("manifest", JSON.stringify({ ...(own && parseObject(own, "job.json")), ...fields }));
  }
  for (const [path, file] of files) form.append("files", file, path);
  return form;
}
