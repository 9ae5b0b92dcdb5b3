// The pieces that views are built from.

import { h } from "./dom.js";
import { count, duration, rate, timeLeft } from "./figures.js";
import { linkWith, place } from "./place.js";

const COLOURS = 9;
const colours = new Map();

/** The class that gives a function its colour, in order of first appearance so that neighbours differ. */
export function colourOf(name) {
  if (colours.size > 10000) colours.clear();
  if (!colours.has(name)) colours.set(name, `colour-${colours.size % COLOURS}`);
  return colours.get(name);
}

/** Users' text, which may be long and must not reorder what surrounds it. */
export const text = (value) => h("bdi.clipped", { title: value }, value);
export const swatch = (colour, ...label) => h("span.labelled", { class: colour }, h("i.swatch"), label);
export const functionName = (name) => swatch(colourOf(name), text(name));
export const code = (value) => h("code", null, value);
export const notable = (value, tone) => h("span", { class: value ? tone : "faint" }, count(value));

export function card(title, aside, ...body) {
  return h("section.card", null, h("div.heading", null, h("h2", null, title), h("div.aside", null, aside)), body);
}

export function tile(label, value, note, tone) {
  return h("div.tile", null, h("h2", null, label), h("strong", { class: tone }, value), h("span.faint", null, note));
}

/** What to show in place of nothing. Under a filter, the filter is the likelier reason. */
export function empty(title, ...advice) {
  const { filter } = place().selection;
  const clear = h("a", { href: linkWith({ filter: "" }) }, "Clear the filter");
  const [heading, body] = filter ? [["Nothing matches “", text(filter), "”"], clear] : [title, advice];
  return h("div.empty", null, h("strong", null, heading), h("p", null, body));
}

export function meter(fraction, label, colour) {
  const fill = h("i", { style: `width: ${(100 * Math.min(1, fraction || 0)).toFixed(1)}%` });
  return h("span.meter", { class: colour }, h("span.track", null, fill), h("span.reading", null, label));
}

/** Rounds down, so that only what is complete looks it. */
export function progressBar(done, total, colour) {
  const fraction = total ? done / total : 1;
  return meter(fraction, `${Math.floor(100 * fraction)}%`, colour);
}

/** A column is `[title, class, cell(row), sort key]`; the key makes its title a link. */
export function table(columns, rows) {
  const { sort, reversed } = place().selection;
  const titles = columns.map(([title, kind, , key]) => {
    const ascending = (key === "name") !== reversed;
    const order = key === sort ? (ascending ? "ascending" : "descending") : null;
    const href = key && linkWith({ sort: key, reversed: key === sort && !reversed, page: 0 });
    return h("th", { class: kind, scope: "col", "aria-sort": order }, href ? h("a", { href }, title) : title);
  });
  const line = (row) =>
    h(
      "tr",
      null,
      columns.map(([, kind, cell]) => h("td", { class: kind }, cell(row))),
    );
  const whole = h("table", null, h("thead", null, h("tr", null, titles)), h("tbody", null, rows.map(line)));
  return h("div.scroller", null, whole);
}

export function pager({ page, size, total, rows }) {
  if (total <= size) return null;
  const step = (label, to, possible) =>
    h("a.button", { href: linkWith({ page: possible ? to : page }), "aria-disabled": !possible }, label);
  const range = `${count(page * size + 1)}–${count(page * size + rows.length)} of ${count(total)}`;
  return [
    h("span", null, range),
    step("Previous", page - 1, page > 0),
    step("Next", page + 1, (page + 1) * size < total),
  ];
}

export function functionTable(functions, detailed) {
  if (!functions.length) return empty("No task yet", "Submit one with ", code("client.submit(fn, …)"), ".");
  const details = [
    ["Success", "number", (row) => notable(row.success)],
    ["Canceled", "number", (row) => notable(row.canceled)],
    ["Mean time", "number", (row) => duration(row.mean_seconds)],
  ];
  const columns = [
    ["Function", "name", (row) => functionName(row.name)],
    ["Progress", "bar long", (row) => progressBar(row.done, row.done + row.pending, colourOf(row.name))],
    ["Pending", "number", (row) => notable(row.pending)],
    ["Failed", "number", (row) => notable(row.failed, "bad")],
    ...(detailed ? details : []),
    ["Tasks/s", "number", (row) => rate(row.per_second)],
    [
      "Time left",
      "number",
      (row) => (row.pending ? h("b", null, timeLeft(row.seconds_left)) : h("span.good", null, "done")),
    ],
  ];
  return table(columns, functions);
}

export function waitsCard(waits, tasks) {
  const item = (wait) => h("li", null, h("bdi", null, wait.name), h("b", null, count(wait.count)));
  const otherwise = tasks.queued ? "Queued tasks are with workers, behind the running ones." : "No task is waiting.";
  return card(
    "Why tasks wait",
    null,
    waits.length ? h("ul.pairs", null, waits.map(item)) : h("p.faint", null, otherwise),
  );
}
