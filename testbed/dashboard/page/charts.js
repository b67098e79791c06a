// Power and duals over time, and each user's SINR.

import { frame, linearScale, logScale, placeScale, scientific } from "./axes.js";
import { byId, html, setChildren, setText, svg } from "./dom.js";
import { toDbm } from "./format.js";
import { userMark } from "./map.js";
import { decibels, drawLines, timeSpan } from "./timeline.js";

const NAMED_USERS = 8; // with more, a name is only in its tooltip
const DASHES = ["", "7 4", "2 3", "9 3 2 3"]; // users of one cell share a colour

const shortened = (name) => ([...name].length > 10 ? `${[...name].slice(0, 9).join("")}…` : name);

export function drawHistory(picture, now_s) {
  const { history, users, colours } = picture;
  const span = timeSpan(now_s);
  const bound_w = byId("bound-key").hidden ? [] : history.lower_bound_w;
  const total_dbm = history.total_power_w.map(toDbm);
  drawLines("power", history.time_s, span, decibels("dBm"), [
    { values: total_dbm, style: { class: "series total" }, name: "transmitted" },
    { values: bound_w.map(toDbm), style: { class: "series bound" }, name: "lower bound" },
  ]);
  const duals = history.duals.map((values, place) => {
    const user = users[history.users[place]];
    const style = { class: "series", stroke: colours[user.bs] };
    const earlier = users.slice(0, history.users[place]).filter(({ bs }) => bs === user.bs);
    if (users.length <= NAMED_USERS) style["stroke-dasharray"] = DASHES[earlier.length % 4];
    return { values: values.map((dual) => dual || null), style, name: user.name };
  });
  const key = ({ style, name }) => {
    const line = svg("svg", { width: 22, height: 8 }, svg("path", { d: "M0,4H20", ...style }));
    return html("li", {}, line, shortened(name));
  };
  setChildren("duals-legend", users.length <= NAMED_USERS ? duals.map(key) : []);
  drawLines("duals", history.time_s, span, dualScale, duals);
  const some = `${history.users.length} of ${users.length} users; point at any user for its own`;
  setText("duals-note", history.users.length < users.length ? some : "one line for each user");
}

function dualScale(low, high) {
  const room = Math.max((high / low) ** 0.06, 1.01);
  return (high > 5 * low ? logScale : linearScale)(low / room, high * room, scientific);
}

export function drawSinr({ users, colours }) {
  const levels_db = users.flatMap((user) => [user.target_db, user.sinr_db ?? user.target_db]);
  const lowest_target_db = Math.min(...users.map((user) => user.target_db));
  const low_db = Math.max(Math.min(...levels_db), lowest_target_db - 40);
  const high_db = Math.max(...levels_db);
  const room_db = Math.max(0.1 * (high_db - low_db), 1.5);
  const across = placeScale(users.length);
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
    marks.at(-1).dataset.user = place;
  });
  setChildren("sinr", [...parts, ...marks]);
}
