// Asks the server for the present view at an interval, draws it, and answers the keyboard.

import { hideTooltip } from "./charts.js";
import { h, render } from "./dom.js";
import { compact } from "./figures.js";
import { WINDOWS, linkTo, linkWith, place } from "./place.js";
import { VIEWS } from "./views.js";
import { code } from "./widgets.js";

const RETRY_MS = 1000;
const PATIENCE_MS = 15000;
const TONES = { Idle: "accent", Working: "good", Waiting: "warning" };

const part = (id) => document.getElementById(id);
const currentView = () => VIEWS.find((view) => view.name === place().name) ?? VIEWS[0];
let paused = false;
let timer;
let request;

/** One request is under way at a time, so a slow browser or network gets fewer updates and never a backlog. */
async function refresh() {
  clearTimeout(timer);
  request?.abort();
  const { signal } = (request = new AbortController());
  const view = currentView();
  const answer = await ask(view, signal);
  if (signal.aborted) return;
  if (!paused && !document.hidden) timer = setTimeout(refresh, Math.min(answer.refresh_ms ?? RETRY_MS, 2 ** 30));
  drawControls(view, answer.header);
  if (answer.trouble) return drawVerdict("bad", ...answer.trouble, true);

  const { header } = answer;
  drawVerdict(...verdictOf(header), header.connection.state !== "live");
  render(part("source"), header.address);
  render(part("view"), header.verdict ? view.draw(answer.view, header) : awaitingScheduler(header));
}

async function ask(view, cancelled) {
  const signal = AbortSignal.any([cancelled, AbortSignal.timeout(PATIENCE_MS)]);
  try {
    const response = await fetch(`api/view/${view.name}?${new URLSearchParams(place().selection)}`, { signal });
    if (response.status === 401) return { trouble: ["Signed out", "open the last link that scaler_gui printed"] };
    return await response.json();
  } catch {
    return { trouble: ["Offline", "scaler_gui does not answer · retrying"] };
  }
}

function verdictOf({ connection, verdict }) {
  if (connection.state === "down") return ["bad", "Disconnected", `reconnecting · ${connection.cause}`];
  if (connection.state === "stale") return ["warning", "Stale", "the scheduler's reports have stopped"];
  if (!verdict) return ["accent", "Connecting", ""];
  return paused ? ["accent", "Paused", verdict.detail] : [TONES[verdict.activity], verdict.activity, verdict.detail];
}

function drawVerdict(tone, word, detail, outdated) {
  render(part("verdict"), h("h1.pill", { class: tone, "aria-live": "polite" }, word), h("bdi", null, detail));
  part("view").classList.toggle("outdated", outdated);
  document.title = `${word} · Scaler`;
}

function drawControls(current, header) {
  const { filter, seconds } = place().selection;
  const link = (href, isCurrent, ...label) => h("a", { href, "aria-current": isCurrent ? "true" : null }, label);
  const badge = header?.tasks.failed > 0 && h("span.pill.bad", null, compact(header.tasks.failed));
  const tab = (view) => link(linkTo(view.name), view === current, view.title, view.name === "failures" && badge);
  const choice = ([value, label]) => link(linkWith({ seconds: Number(value) }), Number(value) === seconds, label);
  render(part("tabs"), VIEWS.map(tab));
  render(part("windows"), current.timed ? Object.entries(WINDOWS).map(choice) : null);
  part("filter").hidden = Boolean(current.unfiltered);
  if (part("filter").value !== filter) part("filter").value = filter;
}

function awaitingScheduler({ address }) {
  const advice = [
    "Nothing has come from ",
    code(address),
    " yet. A scheduler logs its monitor address when it starts.",
  ];
  return h("section.card.empty", null, h("strong", null, "Waiting for the scheduler"), h("p", null, advice));
}

function togglePause() {
  paused = !paused;
  part("pause").setAttribute("aria-pressed", paused);
  refresh();
}

/** The theme follows the system's until the user picks one. */
function toggleTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (document.documentElement.dataset.theme ?? system) === "dark" ? "light" : "dark";
  document.documentElement.dataset.theme = localStorage.theme = theme;
}

function setFilter(filter) {
  history.replaceState(null, "", linkWith({ filter, page: 0 }));
  refresh();
}

function onKey(event) {
  const filter = part("filter");
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape") setFilter((filter.value = ""));
  if (event.target === filter) {
    if (["Escape", "Enter"].includes(event.key)) filter.blur();
    return;
  }
  const views = VIEWS.map((view, index) => [index + 1, () => (location.hash = linkTo(view.name))]);
  const action = { "/": () => filter.focus(), p: togglePause, t: toggleTheme, ...Object.fromEntries(views) }[event.key];
  if (!action) return;
  event.preventDefault();
  action();
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
part("pause").addEventListener("click", togglePause);
part("theme").addEventListener("click", toggleTheme);
part("filter").addEventListener("input", (event) => setFilter(event.target.value));
document.addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", () => paused || refresh());
addEventListener("hashchange", () => {
  hideTooltip();
  drawControls(currentView());
  refresh();
});
refresh();
