// Charts over time, with their axis and their tooltip.

import { h, render } from "./dom.js";
import { ago, compact, duration } from "./figures.js";
import { place } from "./place.js";
import { swatch } from "./widgets.js";

/** The width of every drawing, in its own units. It is stretched to fit. */
export const WIDTH = 1000;
const HEIGHT = 100;

/** The window that ends now: `x` places a time in it, and `timeAt` finds the time under the pointer. */
export function timeScale(nowMs) {
  const spanMs = place().selection.seconds * 1000;
  const timeAt = (event) => {
    const { left, width } = event.currentTarget.getBoundingClientRect();
    return nowMs - spanMs * (1 - (event.clientX - left) / width);
  };
  return { spanMs, timeAt, x: (timeMs) => WIDTH * (1 - (nowMs - timeMs) / spanMs) };
}

export function timeAxis({ spanMs }) {
  const label = (thirds) =>
    h("span", null, thirds ? `−${duration((spanMs * thirds) / 3000).replace(" 00s", "")}` : "now");
  return h("div.axis", { "aria-hidden": true }, [3, 2, 1, 0].map(label));
}

/** A drawing whose tooltip says `describe(event)`. */
export function drawing(height, label, describe, ...paths) {
  const attributes = {
    viewBox: `0 0 ${WIDTH} ${height}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": label,
    onpointermove: (event) => showTooltip(event, describe(event)),
    onpointerleave: hideTooltip,
  };
  return h("svg", attributes, paths);
}

export function hideTooltip() {
  document.getElementById("tooltip").hidden = true;
}

function showTooltip({ clientX, clientY }, lines) {
  if (!lines) return hideTooltip();
  const tooltip = document.getElementById("tooltip");
  render(
    tooltip,
    lines.map((line) => h("div", null, line)),
  );
  tooltip.hidden = false;
  tooltip.style.left = `${Math.max(0, Math.min(clientX + 14, innerWidth - tooltip.offsetWidth - 24))}px`;
  tooltip.style.top = `${Math.min(clientY + 16, innerHeight - tooltip.offsetHeight - 8)}px`;
}

export const legend = (series) => series.map(({ colour, label }) => swatch(colour, label));

/** Each series is `{key, label, colour, format}`. With `binary`, the scale is in powers of two. */
export function timeChart(samples, series, nowMs, { binary = false } = {}) {
  const scale = timeScale(nowMs);
  const peak = Math.max(0, ...series.flatMap(({ key }) => samples.map((sample) => sample[key])));
  const top = binary ? 2 ** Math.ceil(Math.log2(Math.max(peak, 1024))) : roundUp(peak);
  const paths = series.map(({ key, colour }) => {
    if (!samples.some((sample) => sample[key] > 0)) return null;
    const xs = samples.map((sample) => scale.x(sample.time_ms).toFixed(1));
    const line = samples
      .map((sample, index) => `${xs[index]},${(HEIGHT * (1 - sample[key] / top)).toFixed(1)}`)
      .join(" ");
    const area = `M${xs[0]},${HEIGHT} ${line} V${HEIGHT} Z`;
    return [h("path.area", { class: colour, d: area }), h("path.line", { class: colour, d: `M${line}` })];
  });
  const describe = (event) => {
    const timeMs = scale.timeAt(event);
    const sample = samples.find((sample) => sample.time_ms >= timeMs);
    if (!sample || timeMs < samples[0].time_ms) return null;
    const readings = series.map(({ key, label, colour, format }) => swatch(colour, `${label}: ${format(sample[key])}`));
    return [ago(sample.time_ms, nowMs), ...readings];
  };
  const tick = binary ? series[0].format : compact;
  const ticks = h(
    "div.ticks",
    { "aria-hidden": true },
    [top, top / 2, 0].map((value) => h("span", null, tick(value))),
  );
  const label = `${series[0].label} over time, at most ${series[0].format(peak)}`;
  return h("div.chart", null, ticks, drawing(HEIGHT, label, describe, paths), timeAxis(scale));
}

/** A round number above the value, whose half is whole. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  const tops = [2, 3, 4, 6, 8, 10, 12].map((step) => step * power);
  return [1.2 * power, 1.6 * power, ...tops].find((top) => top >= value * 1.05 && Math.round(top * 10) % 20 === 0);
}
