// The dearest limits, with their use and price.

import { byId, html, setChildren, setText } from "./dom.js";
import { withUnit } from "./format.js";

export function drawLimits({ limits }) {
  byId("limits-card").hidden = !limits;
  if (!limits) return;
  setText("limits-note", limits.summary);
  setChildren("limits", limits.dearest.map(row));
}

const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)} %`);

function row(limit) {
  const cells = [
    limit.label,
    html("meter", { value: limit.share, "aria-hidden": "true" }),
    percent(limit.share),
    limit.use_w === null ? "–" : withUnit(limit.use_w, "W"),
    withUnit(limit.bound_w, "W"),
    percent(limit.used),
    limit.price ? limit.price.toPrecision(3) : "0",
  ];
  return html("tr", {}, ...cells.map((content) => html("td", {}, content)));
}
