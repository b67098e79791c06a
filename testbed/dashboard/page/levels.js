// The chosen user's SINR and the chosen base station's power over time, and every BS's power now.

import { frame, placeScale } from "./axes.js";
import { byId, html, setChildren, setText, svg, tooltip } from "./dom.js";
import { level } from "./format.js";
import { decibels, drawLines, timeSpan } from "./timeline.js";

const AT_CAP_DB = 0.05;

export const chosen = (kind) => Math.max(byId(`${kind}-choice`).selectedIndex, 0);

export function choose(kind, place) {
  byId(`${kind}-choice`).selectedIndex = place;
  byId(`${kind}-choice`).dispatchEvent(new Event("change"));
}

export function offerChoices({ users, stations }) {
  const names = { user: users.map(({ name }) => name), bs: stations.map((_, bs) => `bs${bs}`) };
  for (const [kind, all] of Object.entries(names)) {
    const place = Math.min(chosen(kind), all.length - 1);
    setChildren(`${kind}-choice`, all.map((name) => html("option", {}, name)));
    if (byId(`${kind}-choice`).selectedIndex !== place) choose(kind, place);
  }
}

const placeOfMost = (values) => values.indexOf(Math.max(...values));

export function worstUser({ users }) {
  const missed_db = ({ state, sinr_db, target_db }) =>
    state === "absent" ? -1 : Math.abs((sinr_db ?? -Infinity) - target_db);
  return placeOfMost(users.map(missed_db));
}

// With no cap anywhere, it is the one that transmits most.
export function fullestStation({ stations_dbm }) {
  return placeOfMost(stations_dbm.map(([power, cap]) => (power ?? -Infinity) - (cap ?? 1e4)));
}

export function drawTraces({ user, bs }, now_s) {
  const span = timeSpan(now_s);
  const line = (values, name) => ({ values, name, style: { class: `series ${name}` } });
  const range = ({ most, least, since_s }) => ({ ...line(most, "range"), lows: least, since_s });
  drawLines("user-trace", user.time_s, span, decibels("dB"), [
    range(user),
    line(user.measured_db, "measured"),
    line(user.predicted_db, "predicted"),
    line(user.target_db, "target"),
  ], "nothing has been measured yet");
  const now = (values) => values.at(-1) ?? null;
  const error = now(user.error_db) >= 0.005 ? ` (standard error ${level(now(user.error_db))})` : "";
  setText("user-now", `measured ${level(now(user.measured_db))}${error}, ` +
    `predicted ${level(now(user.predicted_db))}, target ${level(now(user.target_db))}`);
  drawLines("bs-trace", bs.time_s, span, decibels("dBm"), [
    range(bs),
    line(bs.power_dbm, "transmitted"),
    line(bs.cap_dbm, "cap"),
  ]);
  setText("bs-now", describeStation(now(bs.power_dbm), now(bs.cap_dbm)));
}

function describeStation(power_dbm, cap_dbm) {
  const power = power_dbm === null ? "no known power" : level(power_dbm, "dBm");
  if (cap_dbm === null) return power_dbm === null ? power : `${power}, with no cap`;
  const cap = `its cap of ${level(cap_dbm, "dBm")}`;
  if (power_dbm === null) return `${power}, under ${cap}`;
  const spare_db = cap_dbm - power_dbm;
  if (Math.abs(spare_db) < AT_CAP_DB) return `${power}, at ${cap}`;
  return `${power}, ${level(Math.abs(spare_db))} ${spare_db > 0 ? "below" : "above"} ${cap}`;
}

export function drawStations({ stations_dbm }) {
  const known = stations_dbm.flat().filter((value) => value !== null);
  if (!known.length) return setChildren("powers", []);
  const up = decibels("dBm")(Math.min(...known) - 3, Math.max(...known));
  const { x, y, parts } = frame("powers", placeScale(stations_dbm.length), up, "base station");
  stations_dbm.forEach(([power_dbm, cap_dbm], bs) => {
    if (power_dbm !== null) {
      const full = cap_dbm !== null && power_dbm > cap_dbm - AT_CAP_DB;
      const d = `M${x(bs - 0.3)},${y(-Infinity)}V${y(power_dbm)}H${x(bs + 0.3)}V${y(-Infinity)}Z`;
      const style = { class: full ? "bar full" : "bar", "data-bs": bs };
      const words = `bs${bs}: ${describeStation(power_dbm, cap_dbm)}`;
      parts.push(svg("path", { d, ...style }, tooltip(words)));
    }
    if (cap_dbm !== null) {
      const d = `M${x(bs - 0.45)},${y(cap_dbm)}H${x(bs + 0.45)}`;
      parts.push(svg("path", { class: "cap", d }));
    }
  });
  setChildren("powers", parts);
}
