// Numbers as people read them. An unknown one is a dash.

const grouping = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const compacting = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const orDash = (format) => (value) => (value == null ? "–" : format(value));

export const count = orDash((value) => grouping.format(value));
export const compact = orDash((value) => compacting.format(value));
export const percent = orDash((value) => `${value.toFixed(1)}%`);
export const rate = orDash((value) => (value === 0 || value >= 9.95 ? count(value) : value.toFixed(value < 1 ? 2 : 1)));
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const bytes = orDash((value) => {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  const unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power];
  return `${(value / 1024 ** power).toFixed(power ? 1 : 0)} ${unit}`;
});

export const duration = orDash((seconds) => {
  const whole = Math.round(seconds);
  const two = (large, small, [first, second]) =>
    `${Math.floor(large)}${first} ${String(Math.floor(small)).padStart(2, "0")}${second}`;
  if (seconds <= 0) return "0s";
  if (seconds < 0.0009995) return `${Math.round(seconds * 1e6)}µs`;
  if (seconds < 0.9995) return `${Math.round(seconds * 1e3)}ms`;
  if (seconds < 9.95 && seconds !== whole) return `${seconds.toFixed(1)}s`;
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return two(whole / 60, whole % 60, "ms");
  if (whole < 86400) return two(whole / 3600, (whole / 60) % 60, "hm");
  return two(whole / 86400, (whole / 3600) % 24, "dh");
});

export const timeLeft = orDash((seconds) => duration(Math.ceil(seconds)));
export const ago = (timeMs, nowMs) => `${duration(Math.floor((nowMs - timeMs) / 1000))} ago`;
