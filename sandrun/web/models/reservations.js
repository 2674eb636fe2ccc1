// The calendar of reservations, in the browser's time zone.

import { call, listen, send } from "../api.js";
import { badge, field, h, table } from "../dom.js";
import { session } from "../session.js";
import { card, form, input, live, page, when } from "../widgets.js";

const TONES = { pending: "busy", approved: "good", active: "good", rejected: "bad" };
const holderOf = (each) => each.user_display_name ?? each.user_email ?? "A user";

function midnight(daysFromToday) {
  const day = new Date();
  day.setHours(0, 0, 0, 0);
  day.setDate(day.getDate() + daysFromToday);
  return day;
}

/** One day, as a row from midnight to midnight. */
function dayRow(offset, reservations) {
  const [from, to] = [midnight(offset), midnight(offset + 1)];
  const share = (time) => (100 * (Math.min(Math.max(Date.parse(time), from), to) - from)) / (to - from);
  function block(each) {
    const [left, right] = [share(each.start_time), share(each.end_time)];
    const element = h(`div.block.${each.status}`, { title: `${holderOf(each)}, ${each.status}: ${each.reason}` }, holderOf(each));
    Object.assign(element.style, { left: `${left}%`, width: `${right - left}%` });
    return right > left && element;
  }
  const name = from.toLocaleDateString([], { weekday: "short", day: "numeric", month: "short" });
  return [h("small", {}, name), h("div.day", {}, reservations.map(block))];
}

function buttons(each, act) {
  const path = `api/admin/reservations/${each.id}`;
  const deed = (label, name) => act(label, () => send("POST", `${path}/${name}`));
  const open = ["pending", "approved"].includes(each.status);
  const ofAdmins = {
    pending: () => [deed("Approve", "approve"), deed("Reject", "reject")],
    approved: () => deed("Begin now", "activate"),
    active: () => deed("End now", "deactivate"),
  }[each.status];
  const own = open && each.user_id === session.me.user_id;
  return h("div.row", {},
    session.me.is_admin && ofAdmins?.(),
    own && act("Cancel", () => send("POST", `api/user/reservations/${each.id}/cancel`)),
    session.me.is_admin && !own && each.status !== "active" && act("Remove", () => send("DELETE", path), "Remove this reservation?"));
}

export async function reservationsPage({ signal }) {
  let first = 0;
  const calendar = await live(async (act) => {
    const { reservations } = await call("api/user/reservations/calendar");
    const turn = (label, days) => act(label, async () => (first = Math.max(first + days, 0)));
    return [
      h("div.calendar", {}, h("span"), h("div.axis", {}, [0, 6, 12, 18, 24].map((hour) => h("small", {}, `${hour}:00`))),
        Array.from({ length: 7 }, (_, day) => dayRow(first + day, reservations))),
      h("div.row", {}, first > 0 && turn("Earlier", -7), turn("Later", 7)),
    ];
  });
  const list = await live(async (act) => {
    const { reservations } = await call(`api/${session.me.is_admin ? "admin" : "user"}/reservations`);
    const row = (each) => [
      [h("b", {}, holderOf(each)), h("br"), h("small", {}, [each.reason, each.admin_note].filter(Boolean).join(" · "))],
      when(each.start_time),
      when(each.end_time),
      badge(each.status, TONES[each.status]),
      buttons(each, act),
    ];
    return reservations.length ? table(["Who", "From", "Until", "State", ""], reservations.toReversed().map(row)) : h("p.hint", {}, "There are none yet.");
  });
  const reload = () => Promise.all([calendar.reload(), list.reload()]);
  listen("api/user/events", signal, { reservations_changed: reload });

  const time = (name) => input(name, { type: "datetime-local" });
  async function ask(data) {
    const [start_time, end_time] = ["start", "end"].map((name) => new Date(data.get(name)).toISOString());
    await send("POST", "api/user/reservations", { start_time, end_time, reason: data.get("reason") });
    await reload();
  }
  return page(
    "Reservations",
    card("Calendar", calendar.element),
    card("Have the models and GPUs alone",
      h("p.hint", {}, "From one full or half hour to another. An admin has to approve it."),
      form("Ask for it", ask, field("From", time("start")), field("Until", time("end")), field("Reason", input("reason", { required: false })))),
    card(session.me.is_admin ? "All reservations" : "Your reservations", list.element),
  );
}
