// Power and duals over time, and each user's SINR.

import { frame, linearScale, logScale, scientific } from "./axes.js";
import { byId, html, setChildren, setText, svg, tooltip } from "./dom.js";
import { withUnit } from "./format.js";
import { userMark } from "./map.js";

const NAMED_USERS = 8; // with more, a name is only in its tooltip
const DASHES = ["", "7 4", "2 3", "9 3 2 3"]; // users of one cell share a colour

const shortened = (name) => ([...name].length > 10 ? `${[...name].slice(0, 9).join("")}…` : name);

export function drawHistory(picture, now_s) {
  const { history, users, colours } = picture;
  const span = timeSpan(history, now_s);
  const bound_w = byId("bound-key").hidden ? [] : history.lower_bound_w;
  drawLines("power", history.time_s, span, (value) => withUnit(value, "W"), [
    { values: history.total_power_w, style: { class: "series total" }, name: "transmitted" },
    { values: bound_w, style: { class: "series bound" }, name: "lower bound" },
  ]);
  const duals = history.duals.map((values, place) => {
    const user = users[history.users[place]];
    const style = { class: "series", stroke: colours[user.bs] };
    const earlier = users.slice(0, history.users[place]).filter(({ bs }) => bs === user.bs);
    if (users.length <= NAMED_USERS) style["stroke-dasharray"] = DASHES[earlier.length % 4];
    return { values, style, name: user.name };
  });
  const key = ({ style, name }) => {
    const line = svg("svg", { width: 22, height: 8 }, svg("path", { d: "M0,4H20", ...style }));
    return html("li", {}, line, shortened(name));
  };
  setChildren("duals-legend", users.length <= NAMED_USERS ? duals.map(key) : []);
  drawLines("duals", history.time_s, span, scientific, duals);
  const some = `${history.users.length} of ${users.length} users; point at any user for its own`;
  setText("duals-note", history.users.length < users.length ? some : "one line for each user");
}

function timeSpan({ time_s, recent_s }, now_s) {
  if (byId("span").value === "recent") {
    const ago = linearScale(-recent_s, 0);
    const scale = { ...ago, share: (at_s) => ago.share(at_s - now_s) };
    scale.ticks = (most) => ago.ticks(most).map((tick_s) => tick_s + now_s);
    scale.label = (at_s) => String(Math.round(now_s - at_s));
    return { from_s: now_s - recent_s, to_s: now_s, scale, title: "seconds ago" };
  }
  // A network settles in milliseconds and then runs for hours: a log axis shows both.
  const from_s = Math.min(Math.max(time_s.find((at_s) => at_s > 0) ?? 0, 0.001), 0.1);
  const to_s = Math.max(now_s, 1);
  const scale = logScale(from_s, to_s, (at_s) => String(Number(at_s.toPrecision(1))));
  return { from_s, to_s, scale, title: "time since the first transmission (s)" };
}

function drawLines(id, time_s, span, label, lines) {
  const first = Math.max(time_s.findLastIndex((at_s) => at_s <= span.from_s), 0);
  let [low, high] = [Infinity, 0];
  for (const value of lines.flatMap(({ values }) => values.slice(first))) {
    if (value > 0) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (high === 0) {
    const middle = { x: "50%", y: "50%", "text-anchor": "middle" };
    return setChildren(id, [svg("text", middle, "nothing is on air yet")]);
  }
  const room = Math.max((high / low) ** 0.06, 1.01);
  const up = (high > 5 * low ? logScale : linearScale)(low / room, high * room, label);
  const { x, y, parts } = frame(id, span.scale, up, span.title);
  for (const { values, style, name } of lines) {
    let d = "";
    for (let place = first; place < values.length; place++) {
      if (!(values[place] > 0)) continue;
      const joined = place > first && values[place - 1] > 0;
      const until_s = time_s[place + 1] ?? span.to_s;
      d += `${joined ? "L" : "M"}${x(time_s[place]).toFixed(1)},${y(values[place]).toFixed(1)}`;
      d += `H${x(until_s).toFixed(1)}`;
    }
    parts.push(svg("path", { d, ...style }, tooltip(name)));
  }
  setChildren(id, parts);
}

export function drawSinr({ users, colours }) {
  const levels_db = users.flatMap((user) => [user.target_db, user.sinr_db ?? user.target_db]);
  const lowest_target_db = Math.min(...users.map((user) => user.target_db));
  const low_db = Math.max(Math.min(...levels_db), lowest_target_db - 40);
  const high_db = Math.max(...levels_db);
  const room_db = Math.max(0.1 * (high_db - low_db), 1.5);
  const across = linearScale(-0.5, users.length - 0.5);
  const { ticks } = across;
  across.ticks = (most) => ticks(Math.min(2 * most, users.length)).filter(Number.isInteger);
  if (users.length <= NAMED_USERS) {
    across.ticks = () => users.map((_, place) => place);
    across.label = (place) => shortened(users[place].name);
  }
  const up = linearScale(low_db - room_db, high_db + room_db);
  const hasLevel = (user) => user.sinr_db !== null && user.state !== "unknown";
  const allShown = users.every((user) => hasLevel(user) || user.state === "absent");
  const title = allShown ? "user" : "user (one on the axis has no known signal)";
  const { x, y, parts, width } = frame("sinr", across, up, title);
  const radius = Math.min(Math.max((0.3 * width) / users.length, 1.8), 4.5);
  const marks = [];
  users.forEach((user, place) => {
    if (user.state === "absent") return;
    const [level, target] = [y(hasLevel(user) ? user.sinr_db : -Infinity), y(user.target_db)];
    const d = `M${x(place - 0.4)},${target}H${x(place + 0.4)}`;
    parts.push(svg("path", { class: "target", d }));
    if (user.state === "short") {
      parts.push(svg("path", { class: "shortfall", d: `M${x(place)},${target}V${level}` }));
    }
    const size = user.state === "met" ? radius : Math.max(radius, 3.5); // trouble must show
    marks.push(userMark(user, x(place), level, size, colours[user.bs]));
  });
  setChildren("sinr", [...parts, ...marks]);
}
