// Numbers with their units.

const PREFIXES = ["f", "p", "n", "µ", "m", "", "k", "M", "G"];

export function withUnit(value, unit, digits = 4) {
  if (value === 0) return `0 ${unit}`;
  const rounded = Number(value.toPrecision(digits));
  const step = Math.floor(Math.log10(rounded) / 3);
  if (PREFIXES[step + 5] === undefined) return `${rounded.toExponential(digits - 1)} ${unit}`;
  return `${Number((rounded / 1000 ** step).toPrecision(digits))} ${PREFIXES[step + 5]}${unit}`;
}

export const toDbm = (power_w) => (power_w > 0 ? 10 * Math.log10(power_w) + 30 : null);

export function level(value, unit = "dB") {
  if (value === null) return "none";
  return `${Number(value.toFixed(2)).toFixed(2).replace("-", "−")} ${unit}`;
}

export function duration(seconds) {
  if (seconds < 120) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const signed = (value) => String(Number(value.toPrecision(6))).replace("-", "−");

export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

export const USER_STATES = {
  met: "user on target",
  short: "short of its target",
  unserved: "left out",
  unknown: "its BS is silent",
};

export function describeUser(user) {
  const power = `${withUnit(user.power_w, "W")} (${level(toDbm(user.power_w), "dBm")})`;
  return [
    `${user.name}, in the cell of bs${user.bs}: ${USER_STATES[user.state]}`,
    `SINR ${level(user.sinr_db)}, target ${level(user.target_db)}`,
    `power ${power}, dual ${user.dual.toExponential(3)}`,
  ].join("\n");
}
