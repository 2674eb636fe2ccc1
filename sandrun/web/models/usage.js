// A user's tokens over time.

import { call } from "../api.js";
import { field, gauge, h, table } from "../dom.js";
import { card, live, page, select } from "../widgets.js";

const PERIODS = { hour: 3600, day: 86_400, week: 7 * 86_400, month: 30 * 86_400 };
const COLOURS = 6;

const count = (number) => number.toLocaleString("en");
const tokensOf = (row) => row.input_tokens + row.output_tokens;

/** Stacked bars, one for each step of the period. */
function chart(rows, key, period, step) {
  const series = [...new Set(rows.map((row) => row[key]))];
  const colour = (name) => `series-${series.indexOf(name) % COLOURS}`;
  const last = Math.floor(Date.now() / 1000 / step);
  const times = Array.from({ length: period / step + 1 }, (_, index) => (last - period / step + index) * step * 1000);
  const columns = times.map((time) => rows.filter((row) => Date.parse(row.timestamp) === time));
  const highest = Math.max(1, ...columns.map((column) => column.reduce((sum, row) => sum + tokensOf(row), 0)));
  const label = (time) =>
    new Date(time).toLocaleString([], period > PERIODS.day ? { month: "short", day: "numeric" } : { timeStyle: "short" });

  function piece(row) {
    const element = h(`div.${colour(row[key])}`, { title: `${label(row.timestamp)}: ${row[key]}, ${count(tokensOf(row))} tokens` });
    element.style.height = `${(100 * tokensOf(row)) / highest}%`;
    return element;
  }

  return [
    h("small", {}, `${count(highest)} tokens`),
    h("div.chart", { role: "img", "aria-label": "Tokens over time; the table has the totals" },
      columns.map((column) => h("div", {}, column.map(piece)))),
    h("div.axis", {}, [0, times.length >> 1, times.length - 1].map((index) => h("small", {}, label(times[index])))),
    h("div.row", {}, series.map((name) => h("small.legend", {}, h(`span.${colour(name)}`), name))),
  ];
}

export async function usagePage() {
  const period = select("period", Object.keys(PERIODS).map((name) => [name, `The last ${name}`]));
  period.value = "day";
  const report = await live(async () => {
    const [totals, steps] = await Promise.all(["", "/timeline"].map((path) => call(`api/user/usage${path}?period=${period.value}`)));
    const part = (title, key, rows, timeline) =>
      card(title, chart(timeline, key, PERIODS[period.value], steps.step_seconds),
        table(["Name", "Requests", "Tokens in", "Tokens out"],
          rows.map((row) => [h("b", {}, row[key]), ...[row.requests, row.input_tokens, row.output_tokens].map(count)])));
    const { summary } = totals;
    return h("div.page", {},
      card("In all", h("div.gauges", {},
        gauge("Requests", summary.total_requests, null, count),
        gauge("Tokens in", summary.total_input_tokens, null, count),
        gauge("Tokens out", summary.total_output_tokens, null, count))),
      summary.total_requests > 0 && [
        part("By model", "model", totals.by_model, steps.timeline),
        part("By key", "token_name", totals.by_token, steps.timeline_by_token),
      ]);
  });
  period.addEventListener("change", report.reload);
  return page("Usage", h("div.row", {}, field("Period", period)), report.element);
}
