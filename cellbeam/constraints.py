"""The kinds of limit beyond a BS's total power. Each is `Σ_u p_u w_uᴴ Q w_u ≤ bound`.

A kind checks its own keys of a problem, and lists its limits. Nothing else asks which it is.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cellbeam import limits, values
from cellbeam.arrays import Complexes, Floats, Indices
from cellbeam.errors import InputError
from cellbeam.maths.correlation import MatrixError, cleaned
from cellbeam.maths.forms import Forms
from cellbeam.maths.gains import cells

Arrays = Mapping[str, Any]  # a problem's, by key


class Constraint(NamedTuple):
    kind: str
    bs: int | None  # None if several BSs may share it
    number: int  # among those of its kind and BS
    bound_w: float
    terms: Mapping[int, Floats | Complexes]  # Q at each BS, as a diagonal or a matrix

    @property
    def key(self) -> int:
        """Its number among all the limits of a network. A BS's cap has that BS's own."""
        kind = 1 + [each.name for each in KINDS].index(self.kind)
        return kind << 48 | (0 if self.bs is None else self.bs + 1) << 24 | self.number

    @property
    def scale(self) -> float:
        """The size of Q. Divided by it, a price of 1 weighs about as much as the power does."""
        sizes = (q.real.max() if q.ndim == 1 else q.real.trace() for q in self.terms.values())
        return float(max(sizes))


class AntennaCaps:
    name, is_own = "antenna", True  # each belongs to one BS, which is told of it at its start
    keys: tuple[str, ...] = ("max_antenna_power_w",)

    def checked(self, given: Arrays, antennas: Indices) -> Arrays:
        return {self.keys[0]: _bounds_w(given, self.keys[0], len(antennas), antennas.max(), "N")}

    def constraints(self, arrays: Arrays, antennas: Indices) -> Iterator[Constraint]:
        for bs, size in enumerate(antennas.tolist()):
            caps_w = arrays["max_antenna_power_w"][bs, :size].tolist()
            for antenna, (cap_w, only) in enumerate(zip(caps_w, np.eye(size), strict=True)):
                yield Constraint(self.name, bs, antenna, cap_w, {bs: only})


class GroupCaps:
    name, is_own = "group", True
    keys: tuple[str, ...] = ("antenna_group", "max_group_power_w")

    def checked(self, given: Arrays, antennas: Indices) -> Arrays:
        groups, shape = (
            values.reals("antenna_group", given["antenna_group"]),
            (len(antennas), int(antennas.max())),
        )
        if groups.shape in ((shape[1],), (1, shape[1])):  # the same at every BS
            groups = np.tile(groups, (shape[0], 1))
        groups = _fitted(groups, "antenna_group", shape, f"[M, N] = {list(shape)}", by_row=False)
        is_whole = (groups == np.round(groups)) & (groups >= -1) & (groups < limits.MAX_ANTENNAS)
        _require(is_whole, groups, "antenna_group", "a group's number from 0, or -1 for none")
        caps = values.reals("max_group_power_w", given["max_group_power_w"])
        rows, width = np.atleast_2d(caps).shape[0], np.atleast_2d(caps).shape[-1]
        # MATLAB gives a scalar, and a cap for each BS, two axes as well.
        is_table = rows == len(antennas) and width > 1
        count = width if is_table else max(int(groups.max()) + 1, 1)
        _require(groups < count, groups, "antenna_group", f"below {count}, the number of caps")
        caps_w = _bounds_w(given, "max_group_power_w", len(antennas), count, "G")
        return {"antenna_group": groups.astype(np.intp), "max_group_power_w": caps_w}

    def constraints(self, arrays: Arrays, antennas: Indices) -> Iterator[Constraint]:
        for bs, size in enumerate(antennas.tolist()):
            groups = arrays["antenna_group"][bs, :size]
            for group, cap_w in enumerate(arrays["max_group_power_w"][bs].tolist()):
                yield Constraint(self.name, bs, group, cap_w, {bs: 1.0 * (groups == group)})


class ProtectedReceivers:
    name, is_own = "protected receiver", False
    keys: tuple[str, ...] = ("R_protected", "max_protected_w")

    def checked(self, given: Arrays, antennas: Indices) -> Arrays:
        stack = values.numbers("R_protected", given["R_protected"]).astype(np.complex128)
        size = int(antennas.max())
        if stack.ndim != 4 or (len(stack), *stack.shape[2:]) != (len(antennas), size, size):
            raise InputError(
                f"R_protected has shape {list(stack.shape)}; it must be "
                f"[{len(antennas)}, K, {size}, {size}]: BSs, receivers, antennas, antennas"
            )
        count = stack.shape[1]
        try:
            stack = cleaned(stack.reshape(-1, size, size)).reshape(stack.shape)
        except MatrixError as error:
            raise InputError(f"R_protected{list(divmod(error.index, count))} {error}") from None
        for bs, used in enumerate(antennas.tolist()):
            if stack[bs, :, used:].any():
                raise InputError(f"R_protected[{bs}] is not zero beyond that BS's {used} antennas")
        most_w = values.reals("max_protected_w", given["max_protected_w"]).squeeze()
        most_w = _fitted(most_w, "max_protected_w", (count,), f"a scalar or [K] = [{count}]")
        _require_bounds(most_w, "max_protected_w")
        return {"R_protected": stack, "max_protected_w": most_w}

    def constraints(self, arrays: Arrays, antennas: Indices) -> Iterator[Constraint]:
        for receiver, most_w in enumerate(arrays["max_protected_w"].tolist()):
            heard = enumerate(zip(arrays["R_protected"][:, receiver], antennas, strict=True))
            terms = {bs: matrix[:size, :size] for bs, (matrix, size) in heard if matrix.any()}
            yield Constraint(self.name, None, receiver, most_w, terms)


KINDS = AntennaCaps(), GroupCaps(), ProtectedReceivers()
KEYS = tuple(key for kind in KINDS for key in kind.keys)
# What files may give in place of any of a problem's keys in watts.
DBM_KEYS = {f"{key[:-2]}_dbm": key for key in ("noise_w", "max_power_w", *KEYS) if key[-2:] == "_w"}
TWIN_KEYS = DBM_KEYS | {"rate_target_bps_hz": "sinr_target_db"}  # the same in another unit


def arrays_of(problem: object) -> dict[str, Any]:
    """Those of `KEYS` that a problem has."""
    return {key: array for key in KEYS if (array := getattr(problem, key)) is not None}


def is_shared(key: Any) -> Any:
    """Of a `Constraint.key`, or an array of them."""
    return (key >> 48 > 0) & (key >> 24 & 0xFFFFFF == 0)


def of_key(key: int) -> tuple[str, int | None, int]:
    """The kind, BS and number of a `Constraint.key`."""
    if not (kind := key >> 48):
        return "cap", key, 0
    name = KINDS[kind - 1].name if kind <= len(KINDS) else "limit"
    return name, None if is_shared(key) else (key >> 24 & 0xFFFFFF) - 1, key & 0xFFFFFF


def own_arrays(arrays: Arrays, bs: int, antennas: Indices) -> dict[str, list[float]]:
    """One BS's row of each of a problem's arrays that belong to single BSs."""
    own: dict[str, list[float]] = {}
    for kind in (kind for kind in KINDS if kind.is_own and arrays[kind.keys[0]] is not None):
        if any(c.bs == bs and c.bound_w < np.inf for c in kind.constraints(arrays, antennas)):
            own |= {key: arrays[key][bs].tolist() for key in kind.keys}
            own[kind.keys[0]] = own[kind.keys[0]][: antennas[bs]]  # the first is by antenna
    return own


def own_constraints(own: Arrays, bs: int, antennas: int) -> list[Constraint]:
    """The limits that `own_arrays` stand for. Raises InputError."""
    allowed = [key for kind in KINDS if kind.is_own for key in kind.keys]
    for key in own.keys() - {*allowed}:
        raise InputError(f"{key!r} is not a limit of a BS; they are {', '.join(allowed)}")
    sizes = np.array([antennas])
    table = ConstraintTable.of(checked_arrays(own, sizes), sizes)
    return [each._replace(bs=bs, terms={bs: each.terms[0]}) for each in table.constraints]


def checked_arrays(given: Arrays, antennas: Indices) -> dict[str, Any]:
    """Every one of `KEYS`, at its full shape and read-only, or None. Raises InputError."""
    arrays: dict[str, Any] = dict.fromkeys(KEYS)
    for kind in KINDS:
        present = [key for key in kind.keys if given.get(key) is not None]
        if present and (missing := [key for key in kind.keys if key not in present]):
            raise InputError(f"{present[0]} needs {missing[0]}, which is missing")
        for key, array in kind.checked(given, antennas).items() if present else ():
            arrays[key], array.flags.writeable = array, False
    return arrays


@dataclass(frozen=True, eq=False)
class ConstraintTable:
    """The L limits that can bind. Bounds, forms and loads are all divided by `scales`."""

    constraints: tuple[Constraint, ...]
    antennas: Indices

    @classmethod
    def of(cls, arrays: Arrays, antennas: Indices) -> "ConstraintTable":
        kinds = (kind for kind in KINDS if arrays[kind.keys[0]] is not None)
        listed = (each for kind in kinds for each in kind.constraints(arrays, antennas))
        real = (c for c in listed if c.bound_w < np.inf and any(q.any() for q in c.terms.values()))
        return cls(tuple(real), antennas)

    def __len__(self) -> int:
        return len(self.constraints)

    @cached_property
    def scales(self) -> Floats:
        return np.array([each.scale for each in self.constraints])

    @cached_property
    def bounds_w(self) -> Floats:
        return np.array([each.bound_w / each.scale for each in self.constraints])

    @cached_property
    def forms(self) -> dict[int, Forms]:
        """By BS, for those that have any."""
        by_bs: dict[int, dict[int, Floats | Complexes]] = {}
        for row, each in enumerate(self.constraints):
            for bs, term in each.terms.items():
                by_bs.setdefault(bs, {})[row] = term / self.scales[row]
        return {bs: Forms.of(int(self.antennas[bs]), own) for bs, own in by_bs.items()}

    @cached_property
    def most_power_w(self) -> Floats:
        """`[M]`: a total that these limits keep each BS under, or inf."""
        most_w = np.full(len(self.antennas), np.inf)
        for bs, forms in self.forms.items():
            most_w[bs] = implied_cap_w(forms.diagonals, self.bounds_w[forms.rows])
        return most_w

    def entries(self, serving_bs: Indices, beams: Complexes) -> tuple[Indices, Indices, Floats]:
        """The sparse matrix of loads: each entry's limit, its beam, and its value."""
        parts, users = [(np.empty(0, np.intp),) * 2 + (np.empty(0),)], np.arange(len(serving_bs))
        for bs, at in cells(serving_bs) if self.constraints else ():
            if forms := self.forms.get(bs):
                own, loads = users[at], forms.loads(beams[at, : self.antennas[bs]])
                parts.append((forms.rows.repeat(len(own)), np.tile(own, len(loads)), loads.ravel()))
        rows, columns, loads = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, loads

    def use_w(self, serving_bs: Indices, beams: Complexes, power_w: Floats) -> Floats:
        rows, users, loads = self.entries(serving_bs, beams)
        return np.bincount(rows, loads * power_w[users], len(self)).astype(np.float64)


def implied_cap_w(diagonals: Floats, bounds_w: Floats) -> float:
    """Give each antenna the limit that leaves it least. The BS sends no more than those allow."""
    is_in = diagonals > 0
    if not is_in.any(axis=0).all():
        return np.inf
    totals_w = bounds_w[: len(is_in)] / np.where(is_in, diagonals, np.inf).min(axis=1)
    shares_w = np.where(is_in, (totals_w / is_in.sum(axis=1))[:, None], np.inf)
    return float(totals_w[np.unique(shares_w.argmin(axis=0))].sum())


def _bounds_w(given: Arrays, key: str, bs_count: int, width: int, letter: str) -> Floats:
    shapes = f"a scalar, [M] = [{bs_count}] or [M, {letter}] = [{bs_count}, {width}]"
    bounds_w = _fitted(values.reals(key, given[key]), key, (bs_count, width), shapes)
    _require_bounds(bounds_w, key)
    return bounds_w


def _fitted(
    array: Floats, key: str, shape: tuple[int, ...], shapes: str, *, by_row: bool = True
) -> Floats:
    """MATLAB gives a vector as a row or a column, and one BS's row may come as a vector."""
    is_vector = array.ndim <= 2 and array.size == max(array.shape, default=1)
    if array.shape == shape or (is_vector and array.size == shape[-1] == np.prod(shape)):
        return array.reshape(shape)
    if by_row and is_vector and array.size in (1, shape[0]):
        return np.array(np.broadcast_to(array.reshape(-1, *[1] * (len(shape) - 1)), shape))
    raise InputError(f"{key} has shape {list(array.shape)}; it must be {shapes}")


def _require_bounds(bounds_w: Floats, key: str) -> None:
    is_level = (bounds_w >= limits.MIN_LEVEL) & (bounds_w <= limits.MAX_LEVEL)
    rule = f"from {limits.MIN_LEVEL:g} to {limits.MAX_LEVEL:g} W, or inf for no limit"
    _require(is_level | (bounds_w == np.inf), bounds_w, key, rule)


def _require(holds: Any, array: Floats, key: str, rule: str) -> None:
    for place in np.argwhere(~holds).tolist():
        raise InputError(f"{key}{place} is {array[tuple(place)]:g}; it must be {rule}")
