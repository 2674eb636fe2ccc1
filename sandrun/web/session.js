// Who is signed in, and how one can.

import { call } from "./api.js";

export const session = { me: null, isPool: false, ways: { providers: [], bootstrap_active: false } };

export async function refreshSession() {
  const [me, ways] = await Promise.allSettled([call("auth/me"), call("auth/providers")]);
  session.me = me.value ?? null;
  session.isPool = ways.reason?.status === 404; // a gateway has no accounts
  session.ways = ways.value ?? session.ways;
}

/** Loads the page anew, so that nothing of one account is left for the next. */
export function restart() {
  history.replaceState(null, "", "#/");
  location.reload();
}

export async function signOut() {
  await call("auth/logout", { method: "POST" }).catch((error) => {
    if (error.status !== 401) throw error;
  });
  sessionStorage.clear();
  restart();
}
