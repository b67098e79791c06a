// The time axis that all charts share, and lines along it.

import { frame, linearScale } from "./axes.js";
import { byId, setChildren, svg, tooltip } from "./dom.js";

const [FIRST_S, LAST_S] = [0.01, 1]; // within these of its ends, the whole-run axis turns linear
const TICKS = [
  [1, "1 s"], [3600, "1 h"], [60, "1 min"], [0.1, "0.1 s"], [10, "10 s"], [600, "10 min"],
  [86400, "1 d"], [21600, "6 h"], [864000, "10 d"], [3, "3 s"], [0.3, "0.3 s"],
]; // where they would crowd, the earlier in this list stays

// A network settles in milliseconds and then runs for days, so both ends are stretched.
function wholeRun(now_s) {
  const to_s = Math.max(now_s, 1);
  const stretched = (at_s) => Math.log((at_s + FIRST_S) / (Math.max(to_s - at_s, 0) + LAST_S));
  const share = (at_s) => (stretched(at_s) - stretched(0)) / (stretched(to_s) - stretched(0));
  const labels = new Map([[0, "0"], [to_s, "now"]]);
  for (const [length_s, words] of TICKS) {
    if (length_s <= Math.max(to_s / 2, 0.3)) labels.set(length_s, words);
    if (length_s < to_s / 2 && length_s >= LAST_S) labels.set(to_s - length_s, `−${words}`);
  }
  const ticks = (most) => {
    const kept = [];
    for (const at_s of labels.keys()) {
      const isClear = (other) => Math.abs(share(at_s) - share(other)) > 0.72 / most;
      if (kept.every(isClear)) kept.push(at_s);
    }
    return kept;
  };
  const scale = { share, ticks, label: (at_s) => labels.get(at_s) };
  return { from_s: 0, to_s, scale, title: "time since the first transmission, then before now" };
}

function latest(now_s, unit_s, units) {
  const ago = linearScale(-60, 0);
  const scale = {
    share: (at_s) => ago.share((at_s - now_s) / unit_s),
    ticks: (most) => ago.ticks(most).map((tick) => now_s + tick * unit_s),
    label: (at_s) => String(Math.round((now_s - at_s) / unit_s)),
  };
  return { from_s: now_s - 60 * unit_s, to_s: now_s, scale, title: `${units} ago` };
}

export function timeSpan(now_s) {
  const choice = byId("span").value;
  if (choice === "recent") return latest(now_s, 1, "seconds");
  if (choice === "hour") return latest(now_s, 60, "minutes");
  if (choice === "all") return wholeRun(now_s);
  const title = "seconds since the first transmission";
  return { from_s: 0, to_s: Math.min(now_s, 1), scale: linearScale(0, 1), title };
}

export function decibels(unit) {
  return (low, high) => {
    const room = Math.max(0.08 * (high - low), 0.5);
    const scale = linearScale(low - room, high + room);
    return { ...scale, label: (level) => `${scale.label(level)} ${unit}` };
  };
}

// A line's values hold until the next, and null is a break. One with `lows` is a band, whose
// values cover the time from `since_s`.
export function drawLines(id, time_s, span, scaleFor, lines, lack = "nothing is on air yet") {
  const first = Math.max(time_s.findLastIndex((at_s) => at_s <= span.from_s), 0);
  const end = time_s.findLastIndex((at_s) => at_s <= span.to_s + 1e-3) + 1;
  let [low, high] = [Infinity, -Infinity];
  for (const { values, lows } of lines) {
    const from = lows && time_s[first] < span.from_s ? first + 1 : first;
    for (const value of [...values.slice(from, end), ...(lows ?? []).slice(from, end)]) {
      if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (low > high) {
    return setChildren(id, [svg("text", { x: "50%", y: "50%", "text-anchor": "middle" }, lack)]);
  }
  const { x, y, parts } = frame(id, span.scale, scaleFor(low, high), span.title);
  const across = (place) => x(Math.min(time_s[place] ?? Infinity, span.to_s)).toFixed(1);
  for (const { values, lows, since_s, style, name } of lines) {
    let d = "";
    for (let place = first; place < Math.min(end, values.length); place++) {
      if (values[place] === null) continue;
      const level = y(values[place]).toFixed(1);
      if (!lows) {
        const joined = place > first && values[place - 1] !== null;
        d += `${joined ? "L" : "M"}${across(place)},${level}H${across(place + 1)}`;
      } else if (time_s[place] >= span.from_s && lows[place] < values[place]) {
        const left = x(since_s[place]).toFixed(1);
        d += `M${left},${level}H${across(place)}V${y(lows[place]).toFixed(1)}H${left}Z`;
      }
    }
    parts.push(svg("path", { d, ...style }, tooltip(name)));
  }
  setChildren(id, parts);
}
