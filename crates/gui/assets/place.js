// Where the user is: the view and its selection, kept in the address so that links and the back button work.

export const WINDOWS = { 15: "15s", 60: "1m", 300: "5m", 900: "15m" };
const SORTS = ["name", "cpu", "rss", "free", "queued", "finished"];
const DEFAULTS = { filter: "", page: 0, sort: "name", reversed: false, seconds: 60 };

/** Whatever is wrong in the address gives way to a default. */
export function place() {
  const [name, query] = location.hash.slice(1).split("?");
  const given = Object.fromEntries(new URLSearchParams(query));
  const selection = {
    filter: given.filter ?? DEFAULTS.filter,
    page: /^\d{1,9}$/.test(given.page) ? Number(given.page) : DEFAULTS.page,
    sort: SORTS.includes(given.sort) ? given.sort : DEFAULTS.sort,
    reversed: given.reversed === "true",
    seconds: Object.hasOwn(WINDOWS, given.seconds) ? Number(given.seconds) : DEFAULTS.seconds,
  };
  return { name, selection };
}

/** A link to a view, which keeps only the present time window. */
export function linkTo(name, selection = {}) {
  const entries = Object.entries({ seconds: place().selection.seconds, ...selection });
  const query = String(new URLSearchParams(entries.filter(([key, value]) => value !== DEFAULTS[key])));
  return query ? `#${name}?${query}` : `#${name}`;
}

/** A link to the present view, with these changes to its selection. */
export function linkWith(changes) {
  const { name, selection } = place();
  return linkTo(name, { ...selection, ...changes });
}
