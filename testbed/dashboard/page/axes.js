// Scales, ticks and the frame of a chart. A scale maps a value to a share of its axis, 0 to 1.

import { byId, svg } from "./dom.js";
import { signed } from "./format.js";

const MARGIN = { left: 72, right: 16, top: 10, bottom: 34 };

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  const count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, place) => (first + place) * step);
}

export function linearScale(low, high, label = signed) {
  const ticks = (most) => {
    const least = (high - low) / most;
    const decade = 10 ** Math.floor(Math.log10(least));
    return multiples(decade * [1, 2, 5, 10].find((factor) => factor * decade >= least), low, high);
  };
  return { share: (value) => (value - low) / (high - low), ticks, label };
}

// One place for each of `count` things, numbered from 0.
export function placeScale(count) {
  const scale = linearScale(-0.5, count - 0.5);
  const ticks = (most) => scale.ticks(Math.min(2 * most, count)).filter(Number.isInteger);
  return { ...scale, ticks };
}

export function logScale(low, high, label) {
  const [from, to] = [Math.log10(low), Math.log10(high)];
  const ticks = (most) => {
    if (3 * (to - from) > Math.max(most, 4)) {
      return multiples(Math.ceil((to - from) / most), from, to).map((power) => 10 ** power);
    }
    return multiples(1, from - 1, to)
      .flatMap((power) => [1, 2, 5].map((factor) => factor * 10 ** power))
      .filter((value) => low <= value && value <= high);
  };
  return { share: (value) => (Math.log10(value) - from) / (to - from), ticks, label };
}

export function scientific(value) {
  const [factor, power] = value.toExponential(2).split("e").map(Number);
  const raised = [...String(power)].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻");
  return `${factor === 1 ? "" : `${factor}×`}10${raised.join("")}`;
}

export function frame(id, across, up, title) {
  const { width, height } = byId(id).getBoundingClientRect();
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const within = (share) => Math.min(Math.max(share, 0), 1);
  const x = (value) => MARGIN.left + within(across.share(value)) * (right - MARGIN.left);
  const y = (value) => bottom - within(up.share(value)) * (bottom - MARGIN.top);
  const text = (place, anchor, words) => svg("text", { ...place, "text-anchor": anchor }, words);
  const parts = [text({ x: (MARGIN.left + right) / 2, y: height - 4 }, "middle", title)];
  for (const value of up.ticks(Math.max((bottom - MARGIN.top) / 22, 2))) {
    parts.push(
      svg("path", { class: "grid", d: `M${MARGIN.left},${y(value)}H${right}` }),
      text({ x: MARGIN.left - 6, y: y(value) + 4 }, "end", up.label(value)),
    );
  }
  for (const value of across.ticks(Math.max((right - MARGIN.left) / 60, 2))) {
    parts.push(
      svg("path", { class: "grid", d: `M${x(value)},${MARGIN.top}V${bottom}` }),
      text({ x: x(value), y: bottom + 15 }, "middle", across.label(value)),
    );
  }
  return { x, y, parts, width: right - MARGIN.left };
}
