// Asks the monitor for its state twice a second, and says so when the answers stop.

import { drawHistory, drawSinr } from "./charts.js";
import { byId, setText } from "./dom.js";
import { counted, duration, level, toDbm, withUnit } from "./format.js";
import {
  choose, chosen, drawStations, drawTraces, fullestStation, offerChoices, worstUser,
} from "./levels.js";
import { drawLimits } from "./limits.js";
import { drawPicture, drawPulse } from "./map.js";
import { drawNodes } from "./nodes.js";

const PERIOD_MS = 500;
const STALE_MS = 3000;
const GIVE_UP_MS = 10000;
const TITLES = {
  optimal: "Optimal",
  feasible: "Feasible",
  infeasible: "Infeasible",
  overloaded: "Overloaded",
  not_converged: "Not converged",
};

const main = document.querySelector("main");
let pulse = null;
let picture = null;
let traces = null;
let heard_ms = Date.now();

async function fetchJson(path) {
  try {
    const signal = AbortSignal.timeout(GIVE_UP_MS);
    const response = await fetch(path, { signal });
    return response.ok ? await response.json() : null;
  } catch {
    return null; // showConnection tells of it
  }
}

const tracesPath = () => `traces?user=${chosen("user")}&bs=${chosen("bs")}`;

async function showTraces() {
  const path = tracesPath();
  const answer = await fetchJson(path);
  if (!answer || path !== tracesPath()) return; // another was chosen meanwhile
  traces = answer;
  if (pulse) drawTraces(traces, Math.max(pulse.now_s, traces.now_s));
}

async function poll() {
  const state = document.hidden ? null : await fetchJson(`state?seen=${picture?.revision ?? ""}`);
  setTimeout(poll, PERIOD_MS);
  if (!state) return;
  heard_ms = Date.now();
  pulse = state.pulse;
  picture = state.picture ?? picture;
  main.hidden = false;
  showConnection();
  drawVerdict();
  drawNodes(pulse);
  if (state.picture) drawPicture(picture);
  drawPulse(pulse, picture);
  drawHistory(picture, pulse.now_s);
  if (state.picture) drawSinr(picture);
  if (state.picture) offerChoices(picture);
  if (state.picture) drawLimits(picture);
  drawStations(pulse);
  showTraces();
}

function showConnection() {
  const quiet_ms = Date.now() - heard_ms;
  const isStale = quiet_ms > STALE_MS;
  byId("stale").hidden = !isStale;
  main.classList.toggle("old", isStale);
  if (isStale) {
    const since = new Date(heard_ms).toLocaleTimeString();
    setText("stale", `Stale: the monitor has not answered for ${duration(quiet_ms / 1000)}, ` +
      `since ${since}. Trying again.`);
  }
  if (isStale || pulse) {
    byId("connection").className = isStale ? "stale" : "live";
    setText("connection", isStale ? "stale" : "live");
    const isBlind = isStale || document.hidden;
    document.title = isBlind ? "Cellbeam" : `${TITLES[pulse.verdict.status]} · Cellbeam`;
  }
}

function drawVerdict() {
  const { verdict, nodes } = pulse;
  const users = picture.users.filter((user) => user.state !== "absent");
  byId("verdict").className = verdict.status;
  setText("status", TITLES[verdict.status]);
  setText("sentence", verdict.sentence);
  setText("detail", verdict.detail);
  setText("total", withUnit(verdict.total_power_w, "W"));
  setText("bound", verdict.lower_bound_w === null ? "∞" : withUnit(verdict.lower_bound_w, "W"));
  const inDbm = (power_w) => (power_w > 0 ? level(toDbm(power_w), "dBm") : "");
  setText("total-dbm", inDbm(verdict.total_power_w));
  setText("bound-dbm", inDbm(verdict.lower_bound_w));
  // With max-min the detail gives the margin and its bound, and a bound on power would mislead.
  byId("bound").parentElement.hidden = byId("bound-key").hidden = verdict.objective === "max-min";
  drawShare("met", users, (user) => user.state === "met");
  drawShare("healthy", nodes, (node) => node.health === "healthy");
  const sizes = [
    counted(picture.stations.length, "cell"),
    counted(users.length, "user"),
    counted(picture.antennas, "antenna"),
    `${verdict.algorithm} algorithm`,
  ];
  setText("network", sizes.join(" · "));
}

function drawShare(id, all, isGood) {
  const good = all.filter(isGood).length;
  setText(id, `${good} of ${all.length}`);
  byId(id).classList.toggle("short", good < all.length);
}

function redrawCharts() {
  if (!picture) return;
  drawHistory(picture, pulse.now_s);
  drawSinr(picture);
  drawStations(pulse);
  if (traces) drawTraces(traces, Math.max(pulse.now_s, traces.now_s));
}

for (const kind of ["user", "bs"]) {
  byId(`${kind}-choice`).addEventListener("change", showTraces);
  // Not "click", which is lost if the mark is redrawn while the button is down.
  byId("levels").addEventListener("pointerdown", ({ target }) => {
    const mark = target.closest(`[data-${kind}]`);
    if (mark) choose(kind, Number(mark.dataset[kind]));
  });
}
byId("worst").addEventListener("click", () => choose("user", worstUser(picture)));
byId("fullest").addEventListener("click", () => choose("bs", fullestStation(pulse)));
byId("span").addEventListener("change", redrawCharts);
const resizing = new ResizeObserver(redrawCharts);
for (const id of ["charts", "levels"]) resizing.observe(byId(id));
setInterval(showConnection, PERIOD_MS);
poll();
