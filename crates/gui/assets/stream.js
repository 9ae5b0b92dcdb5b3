// The task stream: a lane for each worker, and in it a mark for each run, coloured by function.

import { WIDTH, drawing, timeAxis, timeScale } from "./charts.js";
import { h } from "./dom.js";
import { ago, count, duration } from "./figures.js";
import { code, colourOf, empty, functionName, swatch, text } from "./widgets.js";

const LEGEND_ENTRIES = 12;
/** The narrowest mark, and the gap that sets neighbours apart, in a drawing's units. */
const LEAST_WIDTH = 1.2;
const GAP = 0.7;
/** Retries and the edges of the window move the share a little, even when every run is recorded. */
const SAMPLED_BELOW = 0.9;

export function stream({ timeline: { functions, lanes }, recorded_share: share, horizon_ms: horizonMs }, nowMs) {
  if (!lanes.length) {
    return empty(
      "No worker yet",
      "Tasks appear here as they run. Start workers with ",
      code("scaler_worker_manager"),
      ".",
    );
  }
  const scale = timeScale(nowMs);
  const others = functions.length - LEGEND_ENTRIES;
  const notes = [
    share > 0 && share < SAMPLED_BELOW && `Sampled: showing about 1 task in ${count(Math.max(2, 1 / share))}.`,
    horizonMs != null && `Tasks that ended over ${ago(horizonMs, nowMs)} are forgotten.`,
    !functions.length && "No task ran in this window.",
  ];
  const key = [
    functions.toSorted().slice(0, LEGEND_ENTRIES).map(functionName),
    others > 0 && h("span", null, `and ${others} more`),
    lanes.some((lane) => lane.marks.some(([, , , , failed]) => failed)) && swatch("failure", "failed"),
    h("span.note", null, notes.filter(Boolean).join(" ")),
  ];
  const rows = lanes.map((lane) => [text(lane.worker), laneDrawing(lane, functions, scale, nowMs)]);
  return [h("div.legend", null, key), h("div.lanes", { style: `--lanes: ${lanes.length}` }, rows, timeAxis(scale))];
}

function laneDrawing({ worker, marks, running }, functions, scale, nowMs) {
  const box = ([startMs, endMs, , , failed]) => {
    const [left, right] = [Math.max(0, scale.x(startMs)), scale.x(endMs)];
    const gap = right - left > 4 * GAP ? GAP : 0;
    const width = Math.max(right - left - gap, failed ? 2 * LEAST_WIDTH : LEAST_WIDTH);
    return `M${(right - width).toFixed(1)},0h${width.toFixed(1)}v1h-${width.toFixed(1)}z`;
  };
  const byColour = Map.groupBy(marks, ([, , index, , failed]) => (failed ? "failure" : colourOf(functions[index])));
  const paths = [...byColour.keys()].sort().map((colour) => {
    return h("path.mark", { class: colour, d: byColour.get(colour).map(box).join("") });
  });
  const unfinished = running && h("path.mark.unfinished", { class: colourOf(functions[running[2]]), d: box(running) });

  const describe = (event) => {
    const [timeMs, slackMs] = [scale.timeAt(event), (2 * scale.spanMs) / WIDTH];
    const within = (slack) => (mark) => mark && mark[0] - slack <= timeMs && timeMs <= mark[1] + slack;
    const mark = [...marks, running].find(within(0)) ?? marks.find(within(slackMs));
    if (!mark) return null;
    const [startMs, endMs, index, runs, failed] = mark;
    const took = duration((endMs - startMs) / 1000);
    const ended = `${runs > 1 ? `${count(runs)} tasks in ${took}` : took}, ${ago(endMs, nowMs)}`;
    const outcome = failed ? [h("span.bad", null, runs > 1 ? "at least one failed" : "failed")] : [];
    return [functionName(functions[index]), mark === running ? `running for at least ${took}` : ended, ...outcome];
  };
  const shown = marks.reduce((sum, [, , , runs]) => sum + runs, 0);
  return drawing(1, `${count(shown)} tasks on ${worker}`, describe, paths, unfinished);
}
