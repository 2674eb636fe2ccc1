// Follows a job over a WebSocket. After a lost connection it goes on where it was.

import { call, sleep, socket } from "../api.js";

const LONGEST_PAUSE = 8;

/** Resolves to the job's last status. `on` has `text(stream, text)`, `status(job)` and `lost()`. */
export async function follow(jobId, signal, on) {
  const had = { stdout: 0, stderr: 0 };
  let attempt = 1;

  // The server sends each new connection everything from the start.
  function listen() {
    const seen = { stdout: 0, stderr: 0 };
    const line = socket(`stream/${jobId}?format=json`);
    const hangUp = () => line.close();
    signal.addEventListener("abort", hangUp);
    return new Promise((resolve) => {
      line.onclose = () => resolve(null);
      line.onmessage = (message) => {
        const { type, data, job } = JSON.parse(message.data);
        pause = 0.25;
        if (job && job.attempt !== attempt) {
          if (had.stdout + had.stderr) on.text("stderr", "\n[Its worker was lost, so the job begins anew.]\n");
          attempt = job.attempt;
          had.stdout = had.stderr = seen.stdout = seen.stderr = 0;
        }
        if (type === "end") resolve(job);
        else if (type === "status") on.status(job);
        else if (type in seen) {
          const fresh = data.slice(Math.max(had[type] - seen[type], 0));
          seen[type] += data.length;
          had[type] += fresh.length;
          if (fresh) on.text(type, fresh);
        }
      };
    }).finally(() => signal.removeEventListener("abort", hangUp));
  }

  let pause = 0.25;
  while (true) {
    signal.throwIfAborted();
    const job = await listen();
    if (job) return job;
    // A WebSocket doesn't tell why it was refused; a plain request does.
    await call(`status/${jobId}`, { signal }).catch((error) => {
      if (signal.aborted || [401, 403, 404].includes(error.status)) throw error;
    });
    on.lost();
    await sleep(pause);
    pause = Math.min(pause * 2, LONGEST_PAUSE);
  }
}
