// The map: cells, beams, users, base stations and backhaul links.

import { byId, html, setChildren, setText, svg, tooltip } from "./dom.js";
import { USER_STATES, describeUser, duration, withUnit } from "./format.js";

const FOOT = 36; // room for the scale bar
const LABELLED_STATIONS = 7; // with more, a link's round trip is only in its tooltip

// The shape tells the state too, for those who cannot tell the colours apart.
export function userMark(user, x, y, radius, colour) {
  const style = { class: `user ${user.state}`, fill: colour };
  const title = tooltip(describeUser(user));
  if (user.state !== "short") return svg("circle", { cx: x, cy: y, r: radius, ...style }, title);
  const r = 1.4 * radius;
  const points = [x - r, y - 0.8 * r, x + r, y - 0.8 * r, x, y + r];
  return svg("polygon", { points, ...style }, title);
}

export function drawPicture(picture) {
  const { size, cells, colours, metres_per_unit } = picture;
  const users = picture.users.filter((user) => user.state !== "absent");
  byId("map").setAttribute("viewBox", `0 0 ${size[0]} ${size[1] + (metres_per_unit ? FOOT : 0)}`);
  setChildren("cells", [
    ...cells.map((points, bs) => svg("polygon", { points, fill: colours[bs] })),
    ...(metres_per_unit ? scaleBar(picture) : []),
  ]);
  setChildren("beams", users.flatMap((user) => beam(user, picture)));
  setChildren("users", users.flatMap((user) => marks(user, picture)));
  let note = "no positions are known, so this is a graph";
  if (metres_per_unit) {
    note = users.some((user) => user.lobe) ? "lobes: array gain, scaled to reach the user" : "";
  }
  setText("map-note", note);
}

export function drawPulse(pulse, picture) {
  const trips_s = pulse.link_round_trips_s;
  setChildren("links", pulse.links.flatMap((entry, at) => link(entry, trips_s[at], picture)));
  const healths = new Map(pulse.nodes.map((node) => [node.name, node.health]));
  const side = Math.min(1.7 * picture.text_height, 0.22 * picture.spacing + 2);
  setChildren(
    "stations",
    picture.stations.map(([x, y], bs) => {
      const health = healths.get(`bs${bs}`);
      const square = { x: x - side / 2, y: y - side / 2, width: side, height: side, rx: side / 5 };
      return svg(
        "g",
        { class: health },
        tooltip(`bs${bs}: ${health}`),
        svg("rect", square),
        svg("text", { x, y, "font-size": (bs < 100 ? 0.6 : 0.45) * side }, bs),
      );
    }),
  );
  setChildren("map-legend", legend(pulse, picture));
}

function beam(user, { stations, colours }) {
  const [x, y] = stations[user.bs];
  const style = { fill: colours[user.bs], stroke: colours[user.bs] };
  if (!user.lobe) {
    const ends = { x1: x, y1: y, x2: user.at[0], y2: user.at[1] };
    return user.power_w > 0 && user.state !== "unknown" ? [svg("line", { ...ends, ...style })] : [];
  }
  // A linear array cannot tell left from right, so the pattern is its own mirror image.
  const half = (side) =>
    user.lobe.map((radius, place) => {
      const bearing = Math.PI * (place / (user.lobe.length - 1) - 0.5);
      const point = [x + side * radius * Math.cos(bearing), y - radius * Math.sin(bearing)];
      return point.map((value) => value.toFixed(1));
    });
  return [svg("polygon", { points: [...half(1), ...half(-1).reverse()], ...style })];
}

function marks(user, { colours, spacing, text_height }) {
  const [x, y] = user.at;
  const radius = Math.min(Math.max(0.04 * spacing, 3), 8);
  const found = [userMark(user, x, y, radius, colours[user.bs])];
  const ring = { class: "conflict", cx: x, cy: y, r: 2 * radius };
  if (user.in_conflict) found.push(svg("circle", ring));
  if (user.label) {
    const [text, [labelX, labelY]] = user.label;
    found.push(svg("text", { x: labelX, y: labelY, "font-size": 0.9 * text_height }, text));
  }
  return found;
}

function link([one, other, state, silence_s, isNear], trip_s, { stations, text_height }) {
  const [[x1, y1], [x2, y2]] = [stations[one], stations[other]];
  // A long link bends, or it would hide behind the short ones that it passes.
  const bend = isNear ? 0 : 0.12;
  const via = [(x1 + x2) / 2 + bend * (y2 - y1), (y1 + y2) / 2 - bend * (x2 - x1)];
  const heard = silence_s === null ? "not heard" : `quiet for ${duration(silence_s)}`;
  const trip = trip_s === null ? "" : withUnit(trip_s, "s", 3);
  const notes = [state, state !== "fresh" && heard, trip && `round trip ${trip}`].filter(Boolean);
  const path = svg(
    "path",
    { d: `M${x1},${y1}Q${via} ${x2},${y2}`, class: `${state} ${isNear ? "near" : "far"}` },
    tooltip(`bs${one} – bs${other}: ${notes.join(", ")}`),
  );
  if (!trip || !isNear || stations.length > LABELLED_STATIONS) return [path];
  return [path, svg("text", { x: via[0], y: via[1], "font-size": 0.8 * text_height }, trip)];
}

function scaleBar({ size, metres_per_unit, text_height }) {
  const wanted_m = 150 * metres_per_unit;
  const decade_m = 10 ** Math.floor(Math.log10(wanted_m));
  const length_m = decade_m * [5, 2, 1].find((factor) => factor * decade_m <= wanted_m * 1.001);
  const [length, y] = [length_m / metres_per_unit, size[1] + FOOT - 6];
  const place = { x: 24 + length / 2, y: y - text_height, "font-size": 0.9 * text_height };
  return [
    svg("path", { class: "scale", d: `M24,${y - 6}v6h${length}v-6` }),
    svg("text", place, withUnit(length_m, "m")),
  ];
}

function legend(pulse, { users }) {
  const entries = [["station", "base station"]];
  if (pulse.nodes.some((node) => /^bs\d/.test(node.name) && /silent|gone/.test(node.health))) {
    entries.push(["station silent", "silent"]);
  }
  for (const [state, meaning] of Object.entries(USER_STATES)) {
    if (users.some((user) => user.state === state)) entries.push([`dot ${state}`, meaning]);
  }
  if (users.some((user) => user.in_conflict)) entries.push(["dot conflict", "in the conflict"]);
  for (const state of ["fresh", "late", "stale", "unknown"]) {
    const count = (pulse.link_counts[state] ?? 0).toLocaleString("en");
    if (count !== "0" || state !== "unknown") {
      entries.push([`line ${state}`, `${state === "fresh" ? "links: " : ""}${count} ${state}`]);
    }
  }
  const trips = new Set(pulse.round_trip_range_s.map((trip_s) => withUnit(trip_s, "s", 3)));
  if (trips.size) entries.push(["", `round trips: ${[...trips].join(" to ")}`]);
  const known = Object.values(pulse.link_counts).reduce((sum, count) => sum + count, 0);
  if (pulse.links.length < known) entries.push(["", "long links are drawn only when in trouble"]);
  return entries.map(([kind, text]) => html("li", {}, html("i", { class: kind }), text));
}
