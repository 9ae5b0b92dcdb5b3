// The first view: whether the cluster is working, when it will finish, why tasks wait and what failed.

import { legend, timeChart } from "./charts.js";
import { h } from "./dom.js";
import { ago, bytes, count, duration, percent, plural, rate, timeLeft } from "./figures.js";
import { linkTo } from "./place.js";
import { stream } from "./stream.js";
import { card, colourOf, functionTable, text, tile, waitsCard } from "./widgets.js";

const THROUGHPUT = [
  { key: "per_second", label: "Finished/s", colour: "accent", format: rate },
  { key: "failed_per_second", label: "Failed/s", colour: "failure", format: rate },
];

export function overview(view, header) {
  const { tasks, time_ms: nowMs } = header;
  view.functions.rows.forEach((row) => colourOf(row.name));
  const more = (name, { rows, total }, noun) =>
    h("a", { href: linkTo(name) }, rows.length < total ? `${rows.length} of ${plural(total, noun)}` : "Details");
  const main = [
    card("Task stream", more("stream", view.stream.workers, "worker"), stream(view.stream, nowMs)),
    card("Progress", more("progress", view.functions, "function"), functionTable(view.functions.rows, false)),
    h("div.columns", null, messagesCard("Messages sent", view.sent), messagesCard("Messages received", view.received)),
  ];
  const side = [
    card("Throughput", legend(THROUGHPUT), timeChart(view.samples, THROUGHPUT, nowMs)),
    waitsCard(view.waits, tasks),
    failuresCard(view.failures, nowMs),
    schedulerCard(view, nowMs),
  ];
  return [tiles(view, header), h("div.columns.uneven", null, h("div.stack", null, main), h("div.stack", null, side))];
}

function tiles(view, { tasks, workers, managers, verdict }) {
  const pending = tasks.waiting + tasks.queued + tasks.running;
  const share = (100 * tasks.failed) / (tasks.success + tasks.failed);
  const failedShare = tasks.failed ? `${share < 0.1 ? "under 0.1%" : percent(share)} of finished` : "none so far";
  return h("div.tiles", null, [
    tile("Throughput", rate(view.per_second ?? 0), "tasks a second"),
    tile(
      "Time left",
      timeLeft(verdict.activity === "Working" ? view.seconds_left : null),
      `for ${plural(pending, "task")}`,
    ),
    tile("Running", count(tasks.running), `${plural(workers, "worker")}, ${plural(managers, "manager")}`),
    tile("Queued", count(tasks.queued), `${count(tasks.waiting)} more await inputs`),
    tile("Success", count(tasks.success), `${count(tasks.canceled)} canceled`, tasks.success ? "good" : null),
    tile("Failed", count(tasks.failed), failedShare, tasks.failed ? "bad" : null),
  ]);
}

function failuresCard(groups, nowMs) {
  const item = (group) => {
    const when = h("span.faint", null, `${group.count}× · ${ago(group.time_ms, nowMs)}`);
    const link = h("a", { href: linkTo("failures", { filter: group.function }) }, text(group.function));
    return h("li", null, link, when, h("code.bad", null, text(group.summary)));
  };
  const body = groups.length ? h("ul.pairs", null, groups.map(item)) : h("p.faint", null, "No task has failed.");
  return card("Recent failures", groups.length > 0 && h("a", { href: linkTo("failures") }, "Tracebacks"), body);
}

const pairs = (entries) =>
  h(
    "ul.pairs",
    null,
    entries.map(([name, value]) => h("li", null, text(name), h("b", null, value))),
  );

function schedulerCard({ scheduler, clients, stored_bytes: stored }, nowMs) {
  const facts = [
    ["CPU", percent(scheduler.cpu_percent)],
    ["Memory", bytes(scheduler.rss_bytes)],
    ["Clients", count(clients)],
    ["Object storage", stored == null ? "not connected" : bytes(stored)],
  ];
  return card("Scheduler", `up ${duration(Math.floor(nowMs / 1000))}`, pairs(facts));
}

function messagesCard(title, counts) {
  const entries = counts.map((entry) => [entry.name, count(entry.count)]);
  return card(title, null, entries.length ? pairs(entries) : h("p.faint", null, "None yet."));
}
