// Checks a receipt with the browser's own cryptography. docs/receipts.md has the format.

import { outputUrl, request } from "../api.js";
import { MB } from "../format.js";

const PAYLOAD_TYPE = "application/vnd.in-toto+json";
const OUTPUTS_FETCHED = 20;
const BYTES_FETCHED = 16 * MB;

export class Mismatch extends Error {}

const fromBase64 = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));

function insist(holds, message) {
  if (!holds) throw new Mismatch(message);
}

async function sha256Of(url, signal) {
  const digest = await crypto.subtle.digest("SHA-256", await (await request(url, { signal })).arrayBuffer());
  return Array.from(new Uint8Array(digest), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

async function open({ payloadType, payload, signatures: [{ keyid, sig }] }) {
  const body = fromBase64(payload);
  const signed = new Blob([`DSSEv1 ${PAYLOAD_TYPE.length} ${PAYLOAD_TYPE} ${body.length} `, body]);
  const key = await crypto.subtle.importKey("raw", fromBase64(keyid), "Ed25519", false, ["verify"]);
  const holds = await crypto.subtle.verify("Ed25519", key, fromBase64(sig), await signed.arrayBuffer());
  insist(holds && payloadType === PAYLOAD_TYPE, "The signature doesn't match.");
  const statement = JSON.parse(new TextDecoder().decode(body));
  insist(statement.predicate.worker_id === keyid, "It names another worker than the one that signed.");
  return statement;
}

/** Resolves to the predicate and the number of outputs whose content was hashed. */
export async function verify(envelope, job, signal) {
  const { subject, predicate } = await open(envelope);
  const outcome = (of, exitCode) =>
    JSON.stringify([of.job_id, of.job_hash, of.termination, exitCode, of.cases?.map((c) => c.verdict)]);
  insist(outcome(predicate, predicate.exit_code) === outcome(job, job.execution_metadata.exit_code),
    "It is for another job, or another result.");

  const signed = new Map(subject.map(({ name, digest }) => [name, digest.sha256]));
  for (const stream of ["stdout", "stderr"]) {
    const found = await sha256Of(`logs/${job.job_id}?stream=${stream}`, signal);
    insist(found === signed.get(stream), `The job's ${stream} is not what was signed.`);
  }
  const files = Object.values(job.output_files);
  insist(files.length === signed.size - 2, "It lists other files.");
  let [hashed, room] = [0, BYTES_FETCHED];
  for (const { path, size_bytes: size, sha256_hash: stated } of files) {
    const fetched = hashed < OUTPUTS_FETCHED && size <= room;
    const found = fetched ? await sha256Of(outputUrl(job.job_id, path), signal) : stated;
    insist(found === signed.get(`outputs/${path}`), `${path} is not what was signed.`);
    if (fetched) [hashed, room] = [hashed + 1, room - size];
  }
  return { predicate, hashed };
}
