// The list of views, and those that are little more than a table.

import { legend, timeChart } from "./charts.js";
import { h } from "./dom.js";
import { ago, bytes, count, percent, plural } from "./figures.js";
import { overview } from "./overview.js";
import { linkTo } from "./place.js";
import { stream } from "./stream.js";
import { card, code, empty, functionName, functionTable, meter, notable, pager } from "./widgets.js";
import { progressBar, table, text, tile, waitsCard } from "./widgets.js";

/** In the order of their tabs and keys. One that is `timed` offers a choice of how far back to show. */
export const VIEWS = [
  { name: "overview", title: "Overview", draw: overview, timed: true, unfiltered: true },
  { name: "stream", title: "Task stream", draw: taskStream, timed: true },
  { name: "progress", title: "Progress", draw: progress },
  { name: "workers", title: "Workers", draw: workers },
  { name: "managers", title: "Managers", draw: managers },
  { name: "scaling", title: "Scaling", draw: scaling, timed: true },
  { name: "objects", title: "Objects", draw: objects, timed: true },
  { name: "failures", title: "Failures", draw: failures },
  { name: "apps", title: "Apps", draw: apps },
];

const cpu = (usage, cores) => meter(usage.cpu_percent / 100 / cores, percent(usage.cpu_percent), "accent");
const tableOr = (columns, rows, nothing) => (rows.length ? table(columns, rows) : nothing);
const noManager = () =>
  empty(
    "No worker manager is connected",
    "Start one with ",
    code("scaler_worker_manager baremetal_native ADDRESS"),
    ".",
  );

function taskStream(view, header) {
  return card("Task stream", pager(view.workers), stream(view, header.time_ms));
}

function progress({ functions, graphs, waits }, header) {
  const columns = [
    ["Graph", "name", (graph) => text(graph.name)],
    ["Progress", "bar long", (graph) => progressBar(graph.finished, graph.total, "accent")],
    ["Finished", "number", (graph) => count(graph.finished)],
    ["Tasks", "number", (graph) => count(graph.total)],
  ];
  const noGraph = empty("No graph yet", "Each call of ", code("client.get(graph, keys)"), " gets a row here.");
  return [
    card("By function", pager(functions), functionTable(functions.rows, true)),
    h(
      "div.columns.uneven",
      null,
      card("By graph", null, tableOr(columns, graphs, noGraph)),
      waitsCard(waits, header.tasks),
    ),
  ];
}

function workers(page, header) {
  const most = Math.max(1, ...page.rows.map((worker) => worker.usage.rss_bytes));
  const isBusy = (worker) => ["running", "waiting", "container"].includes(worker.state);
  const columns = [
    ["Worker", "name", (worker) => text(worker.name), "name"],
    ["State", "", (worker) => h("span.pill", { class: isBusy(worker) ? "good" : "faint" }, worker.state)],
    ["Function", "name", (worker) => isBusy(worker) && functionName(worker.function)],
    ["CPU", "bar", (worker) => cpu(worker.usage, 1), "cpu"],
    ["Memory", "bar", ({ usage }) => meter(usage.rss_bytes / most, bytes(usage.rss_bytes), "colour-3"), "rss"],
    ["Queued", "number", (worker) => notable(worker.queued), "queued"],
    ["Free", "number", (worker) => count(worker.free), "free"],
    ["Finished", "number", (worker) => count(worker.finished), "finished"],
    ["PID", "number faint", (worker) => worker.pid],
  ];
  const nothing = header.managers ? empty("No worker yet", "The managers start them when tasks arrive.") : noManager();
  return card("Workers", pager(page), tableOr(columns, page.rows, nothing));
}

function managers(page) {
  const state = ({ problem, draining }) => {
    if (problem) return h("bdi.bad.problem", null, problem);
    return h("span.pill", { class: draining ? "warning" : "good" }, draining ? "draining" : "ready");
  };
  const columns = [
    ["Manager", "name", ({ name }) => h("a", { href: linkTo("workers", { filter: `${name}/` }) }, text(name))],
    ["State", "", state],
    ["Host", "name", (manager) => text(manager.host)],
    ["Offers", "prose", (manager) => h("bdi", null, manager.offers)],
    ["Workers", "number", (manager) => `${count(manager.workers)} of ${count(manager.desired)}`],
    ["Tasks", "number", (manager) => notable(manager.assigned)],
    ["Workers’ CPU", "bar", (manager) => cpu(manager.workers_usage, manager.workers)],
    ["Workers’ memory", "number", (manager) => bytes(manager.workers_usage.rss_bytes)],
    ["Own CPU", "number", (manager) => percent(manager.usage.cpu_percent)],
    ["Own memory", "number", (manager) => bytes(manager.usage.rss_bytes)],
    ["Cache", "number", (manager) => bytes(manager.cache_bytes)],
  ];
  return card("Worker managers", pager(page), tableOr(columns, page.rows, noManager()));
}

function scaling({ samples, events }, { time_ms: nowMs }) {
  const chart = (title, ...series) => card(title, legend(series), timeChart(samples, series, nowMs));
  const present = { key: "workers", label: "Present", colour: "accent", format: count };
  const wanted = { key: "desired_workers", label: "Wanted", colour: "colour-2 target", format: count };
  const pending = { key: "pending", label: "Pending", colour: "colour-3", format: count };
  const columns = [
    ["When", "faint", (event) => ago(event.time_ms, nowMs)],
    ["What", "prose", (event) => h("bdi", null, event.text)],
  ];
  const nothing = empty("No event yet", "Managers that join, leave or are resized are listed here.");
  return [
    h("div.columns", null, chart("Workers", present, wanted), chart("Tasks", pending)),
    card("Scaling events", pager(events), tableOr(columns, events.rows, nothing)),
  ];
}

function objects(view, header) {
  if (!view.connected) {
    return card("Objects", null, empty("Object storage is not connected", "The scheduler's log says why."));
  }
  const series = [{ key: "stored_bytes", label: "Stored", colour: "accent", format: bytes }];
  const most = Math.max(1, ...view.largest.rows.map((object) => object.bytes));
  const columns = [
    ["Object", "name", (object) => code(text(object.id))],
    ["Owner", "name", (object) => text(object.owner)],
    ["Size", "bar", (object) => meter(object.bytes / most, bytes(object.bytes), "accent")],
    ["Kept", "", (object) => (object.spilled ? "on disk" : "in memory")],
  ];
  const title = view.listed < view.objects ? `The largest ${plural(view.listed, "object")}` : "Objects";
  const nothing = empty(
    "No object is stored",
    "Values over 64 KiB are kept here. Smaller ones travel with their tasks.",
  );
  return [
    h("div.tiles", null, [
      tile("Objects", count(view.objects), "in object storage"),
      tile("In memory", bytes(view.memory_bytes), `of ${bytes(view.memory_limit_bytes)}`),
      tile("On disk", bytes(view.spilled_bytes), "spilled from memory"),
    ]),
    card("Stored bytes", null, timeChart(view.samples, series, header.time_ms, { binary: true })),
    card(title, pager(view.largest), tableOr(columns, view.largest.rows, nothing)),
  ];
}

function failures({ groups, kept }, { tasks, time_ms: nowMs }) {
  if (!groups.length)
    return card("Failures", null, empty("No task has failed", "Tracebacks appear here when one does."));
  const scope = kept < tasks.failed ? `The latest ${kept} of ${count(tasks.failed)} failures` : plural(kept, "failure");
  const traceback = (group) => {
    const when = `${group.count > 1 ? `${group.count} times, last ` : ""}${ago(group.time_ms, nowMs)}`;
    const aside = h("span", null, when, group.worker ? [" on ", h("bdi", null, group.worker)] : null);
    return card(
      [functionName(group.function), h("code.bad", null, text(group.summary))],
      aside,
      h("pre", null, group.text),
    );
  };
  // An order that does not follow the latest failure keeps each card still while it is read.
  const key = (group) => `${group.function}\n${group.text}`;
  const cards = groups.toSorted((a, b) => key(a).localeCompare(key(b))).map(traceback);
  return [h("p.faint", null, `${scope}, with repeats of one traceback shown once.`), cards];
}

function apps({ pools, apps, collections, calls, on_disk: onDisk }) {
  const poolColumns = [
    ["App", "name", (pool) => text(pool.app)],
    ["Function", "name", (pool) => text(pool.name)],
    ["Ready", "number", (pool) => notable(pool.containers)],
    ["Starting", "number", (pool) => notable(pool.starting)],
    ["Leaving", "number", (pool) => notable(pool.outdated)],
    ["Running", "number", (pool) => notable(pool.running)],
    ["Queued", "number", (pool) => notable(pool.queued)],
    ["CPU", "bar", (pool) => cpu(pool.usage, Math.max(1, pool.containers + pool.outdated))],
    ["Memory", "number", (pool) => bytes(pool.usage.rss_bytes)],
    ["Problem", "", (pool) => h("bdi.bad.problem", null, pool.problem)],
  ];
  const appColumns = [
    ["App", "name", ({ name }) => h("a", { href: linkTo("apps", { filter: name }) }, text(name))],
    ["State", "", (app) => h("span.pill.good", null, app.state)],
    ["Functions", "number", (app) => count(app.functions)],
  ];
  const collectionColumns = [
    ["Name", "name", (collection) => text(collection.name)],
    ["Kind", "faint", (collection) => collection.kind],
    ["Items", "number", (collection) => notable(collection.items)],
  ];
  const first = ({ rows, total }) => (rows.length < total ? `The first ${rows.length} of ${count(total)}` : null);
  const noPool = empty("No pool", "Each function of an app gets a pool of containers, which is listed here.");
  const noApp = empty("No app", "Start one with ", code("scaler run"), " or ", code("scaler deploy"), ".");
  const noCollection = empty("No queue or dict", "The largest are listed here.");
  const kept = onDisk ? "kept on disk" : "kept in memory";
  return [
    h("div.tiles", null, [
      tile("Spawned calls", count(calls.queued), "pending"),
      tile("Succeeded", count(calls.success), kept),
      tile("Failed", count(calls.failed), kept, calls.failed ? "bad" : null),
      tile("Canceled", count(calls.canceled), kept),
    ]),
    card("Pools", pager(pools), tableOr(poolColumns, pools.rows, noPool)),
    h(
      "div.columns",
      null,
      card("Apps", first(apps), tableOr(appColumns, apps.rows, noApp)),
      card("Queues and dicts", first(collections), tableOr(collectionColumns, collections.rows, noCollection)),
    ),
  ];
}
