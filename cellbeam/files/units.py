"""Advice on a key that is not known, which never changes its unit or its meaning in silence."""

import difflib
from collections.abc import Iterable

# How names end, with each unit as people write it. A longer ending comes ahead of its own end.
UNITS = {
    "mps": "m/s",
    "m_s": "m/s",
    "km_h": "km/h",
    "kmh": "km/h",
    "kph": "km/h",
    "mph": "mph",
    "m": "metres",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "ft": "feet",
    "w": "watts",
    "mw": "mW",
    "kw": "kW",
    "dbm": "dBm",
    "dbw": "dBW",
    "db": "dB",
    "lin": "a plain ratio",
    "linear": "a plain ratio",
    "s": "seconds",
    "ms": "ms",
    "us": "µs",
    "min": "minutes",
    "deg": "degrees",
    "rad": "radians",
    "percent": "per cent",
    "pct": "per cent",
}


def split_unit(name: str) -> tuple[str, str]:
    """`max_power_mw` gives `max_power` and `mw`. A name with no unit gives an empty one."""
    name = name.strip().lower().replace("-", "_")
    unit = next((unit for unit in UNITS if name.endswith(f"_{unit}")), "")
    return name.removesuffix(f"_{unit}") if unit else name, unit


def key_advice(name: str, known: Iterable[str]) -> str | None:
    """What to write in place of `name`, if one of the `known` keys is surely meant."""
    quantity, unit = split_unit(name)
    units: dict[str, dict[str, str]] = {}
    for key in known:
        units.setdefault(split_unit(key)[0], {})[split_unit(key)[1]] = key
    alike = difflib.get_close_matches(quantity, units, cutoff=0.75)
    alike += [other for other in units if other.startswith(f"{quantity}_")]
    alike = [other for other in alike if {quantity[:4], other[:4]} != {"min_", "max_"}]
    if not alike:
        return None
    keys = units[alike[0]]
    if unit in keys:
        return f"did you mean {keys[unit]}?"
    if not unit:
        return f"did you mean {' or '.join(keys.values())}?"
    choices = " or ".join(
        f"to {UNITS[to]} as {key}" if to else f"to a plain number as {key}"
        for to, key in keys.items()
    )
    return f"convert the value from {UNITS[unit]} {choices}"
