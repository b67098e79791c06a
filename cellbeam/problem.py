"""The problem: channels, who serves whom, targets and noise."""

import operator
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import channels, constraints, limits, values
from cellbeam.arrays import Complexes, Floats, Indices, Mask, from_db
from cellbeam.channels import links_of_channels
from cellbeam.constraints import ConstraintTable
from cellbeam.errors import InputError
from cellbeam.maths.links import Links, Table

# What a problem has unless it is told otherwise, as one that an older release pickled was not.
_DEFAULTS = {"bs_azimuths_deg": None, "link_floor_db": None, "removed_links": 0, "is_array": True}
_DEFAULTS |= dict.fromkeys(constraints.KEYS) | {"allowed_bs": None, "is_open": False}
_DEFAULTS |= {"rate_weights": None}
_NUMBERS = ("serving_bs", "sinr_target_db", "noise_w", "max_power_w", "allowed_bs", "rate_weights")

AnyProblem = TypeVar("AnyProblem", bound="Problem")


class _Lent(NamedTuple):
    """An `R` that the caller holds, and so may write to."""

    array: Complexes
    seen: Complexes | None  # what it held when the links were made; None until they are


class Problem:
    """A validated network of M base stations and U users.

    Args:
        R: `[M, U, N, N]`. `R[m, u] = E[h hᴴ]` from BS `m` to user `u`, in watts received for each
            watt sent. All zero means no link.
        serving_bs: `[U]`, each user's BS, counted from 0.
        sinr_target_db: a scalar or `[U]`, for the mean signal over the mean interference and noise.
        rate_target_bps_hz: in place of that, the rate `log2(1 + SINR)`, as a scalar or `[U]`.
        noise_w: each user's noise power, a scalar or `[U]`.
        max_power_w: a cap for each BS, a scalar or `[M]`; `inf` or None means no cap.
        bs_antennas: `[M]`, if some BSs have fewer than N. Their matrices are padded with zeros.
        user_names: `[U]`, for display.
        bs_positions_m, user_positions_m: `[M, 2]` and `[U, 2]`, for display.
        bs_azimuths_deg: `[M]`: where each sector points, anticlockwise from +x; NaN for no sector.
        max_antenna_power_w: a per-antenna cap, as a scalar, `[M]` or `[M, N]`; `inf` for none.
        antenna_group, max_group_power_w: each antenna's group `[M, N]`, from 0 or -1 for none,
            and each group's cap `[M, G]`.
        R_protected, max_protected_w: the matrices `[M, K, N, N]` of K protected receivers, and
            the most watts that each may hear, `[K]`.
        allowed_bs: `[M, U]` booleans: who may serve whom under `association="best"`. It must
            allow `serving_bs`. None allows every BS that has a link to the user.
        rate_weights: `[U]`, what each user's rate counts for under `objective="sum-rate"`.
            None counts each once.

    Each argument but `rate_target_bps_hz` is also an attribute, whose array is a read-only copy.
    You may assign another, as in `problem.R = 2 * problem.R`; it is checked when the problem is
    next used. Raises `InputError`, naming the place and the cause.

    Attributes:
        link_floor_db: links this far below their user's own were removed. None for no floor.
        removed_links: how many were removed.

    >>> import numpy as np
    >>> import cellbeam
    >>> own, cross = 1e-9 * np.eye(4), 1e-12 * np.eye(4)
    >>> R = [[own, cross], [cross, own]]
    >>> problem = cellbeam.Problem(R, serving_bs=[0, 1], sinr_target_db=6, noise_w=1e-12)
    >>> problem
    <Problem: 2 base stations, 2 users, 4 antennas>
    >>> problem.with_targets([3, 9]).with_users([1]).sinr_target_db
    array([9.])
    >>> sorted(problem.with_link_floor(20).to_links())
    [(0, 0), (1, 1)]
    >>> problem.user_label(-1)
    '1'
    """

    serving_bs: Indices
    sinr_target_db: Floats
    noise_w: Floats
    max_power_w: Floats | None
    user_names: tuple[str, ...] | None
    bs_positions_m: Floats | None
    user_positions_m: Floats | None
    bs_azimuths_deg: Floats | None
    max_antenna_power_w: Floats | None
    antenna_group: Indices | None
    max_group_power_w: Floats | None
    R_protected: Complexes | None
    max_protected_w: Floats | None
    allowed_bs: Mask | None
    rate_weights: Floats | None
    is_open: bool  # not public: see `opened`
    link_floor_db: float | None
    removed_links: int
    is_array: bool  # not public: it came as an array `R`, and is saved as one
    _is_checked = True  # false once its numbers or R have been changed
    _has_writeable_R = False

    def __init__(
        self,
        R: ArrayLike,
        serving_bs: ArrayLike,
        sinr_target_db: ArrayLike | None = None,
        noise_w: ArrayLike | None = None,
        max_power_w: ArrayLike | None = None,
        *,
        bs_antennas: ArrayLike | None = None,
        user_names: Sequence[str] | None = None,
        bs_positions_m: ArrayLike | None = None,
        user_positions_m: ArrayLike | None = None,
        bs_azimuths_deg: ArrayLike | None = None,
        max_antenna_power_w: ArrayLike | None = None,
        antenna_group: ArrayLike | None = None,
        max_group_power_w: ArrayLike | None = None,
        R_protected: ArrayLike | None = None,
        max_protected_w: ArrayLike | None = None,
        allowed_bs: ArrayLike | None = None,
        rate_weights: ArrayLike | None = None,
        rate_target_bps_hz: ArrayLike | None = None,
    ) -> None:
        whole = assembled(
            channels.links_of_array(R, bs_antennas),
            serving_bs,
            sinr_target_db,
            noise_w,
            max_power_w,
            user_names=user_names,
            bs_positions_m=bs_positions_m,
            user_positions_m=user_positions_m,
            bs_azimuths_deg=bs_azimuths_deg,
            max_antenna_power_w=max_antenna_power_w,
            antenna_group=antenna_group,
            max_group_power_w=max_group_power_w,
            R_protected=R_protected,
            max_protected_w=max_protected_w,
            allowed_bs=allowed_bs,
            rate_weights=rate_weights,
            rate_target_bps_hz=rate_target_bps_hz,
        )
        vars(self).pop("R", None)
        vars(self).update(vars(whole))

    @staticmethod
    def from_links(
        links: Mapping[tuple[int, int], ArrayLike],
        serving_bs: ArrayLike,
        sinr_target_db: ArrayLike | None = None,
        noise_w: ArrayLike | None = None,
        max_power_w: ArrayLike | None = None,
        *,
        bs_antennas: ArrayLike | None = None,
        user_names: Sequence[str] | None = None,
        bs_positions_m: ArrayLike | None = None,
        user_positions_m: ArrayLike | None = None,
        **more: ArrayLike | None,
    ) -> "Problem":
        """A problem from only the links that exist: `{(bs, user): [N, N]}`, at each BS's own N.

        Args:
            links: the matrices `[N, N]`, as in `R`.

        The other arguments are `Problem`'s. `bs_antennas` is needed only for a BS with no link.

        >>> import numpy as np
        >>> import cellbeam
        >>> links = {(0, 0): np.eye(4), (1, 1): np.eye(2), (0, 1): 0.1 * np.eye(4)}
        >>> cellbeam.Problem.from_links(links, [0, 1], sinr_target_db=0, noise_w=1e-3).bs_antennas
        array([4, 2])
        """
        counts = _counts(serving_bs, max_power_w, bs_antennas, bs_positions_m)
        whole = assembled(
            channels.links_of_mapping(links, *counts),
            serving_bs,
            sinr_target_db,
            noise_w,
            max_power_w,
            user_names=user_names,
            bs_positions_m=bs_positions_m,
            user_positions_m=user_positions_m,
            **more,  # type: ignore[arg-type]
        )
        return derived(whole, is_array=False)

    @staticmethod
    def from_channels(
        channels: ArrayLike | Mapping[tuple[int, int], ArrayLike],
        serving_bs: ArrayLike,
        sinr_target_db: ArrayLike | None = None,
        noise_w: ArrayLike | None = None,
        max_power_w: ArrayLike | None = None,
        *,
        bs_antennas: ArrayLike | None = None,
        **more: Any,
    ) -> "Problem":
        """A problem from channel vectors `h`, or from factors `H` with `R = H Hᴴ`.

        Args:
            channels: vectors `[M, U, N]` or factors `[M, U, N, r]`, as amplitudes: a beam `w`
                arrives as `hᴴ w`. Or only the links that exist, as `{(bs, user): [N] or [N, r]}`,
                each with its own N and r.

        The other arguments are `Problem`'s. No rank is dropped. The links stay factors, in memory
        and in files, unless matrices are the quicker form: for a rank above N/4, or for a small
        network whose arrays have fewer than 24 antennas. `R` is then formed only if asked for.

        >>> import numpy as np
        >>> import cellbeam
        >>> h = np.ones((1, 1, 64))
        >>> problem = cellbeam.Problem.from_channels(h, [0], sinr_target_db=0, noise_w=1e-3)
        >>> problem, problem.R.shape
        (<Problem: 1 base stations, 1 users, 64 antennas>, (1, 1, 64, 64))
        """
        counts = _counts(serving_bs, max_power_w, bs_antennas, more.get("bs_positions_m"))
        links = links_of_channels(channels, *counts)
        whole = assembled(links, serving_bs, sinr_target_db, noise_w, max_power_w, **more)
        return derived(whole, is_array=False) if isinstance(channels, Mapping) else whole

    def __getstate__(self) -> dict[str, Any]:
        links, state = self.links, dict(vars(self))
        if (lent := state.pop("R", None)) and lent.array.flags.writeable:
            state["_has_writeable_R"] = True
        return state | {"links": links}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_DEFAULTS | state)
        if "R" in state:
            vars(self)["links"] = Links.of_stack(vars(self).pop("R"))

    def __setattr__(self, name: str, value: object) -> None:
        # Checks wait, since a change of size takes several assignments.
        super().__setattr__(name, value)
        if name in _NUMBERS or name in constraints.KEYS:
            self._is_checked = False

    @property
    def R(self) -> Complexes:
        """`[M, U, N, N]`, padded to the largest BS. Raises `InputError` if that is over 2 GiB.

        Reading it makes one copy of the matrices, where `to_links` makes none.
        """
        if "R" not in vars(self):
            if self.links.dense_bytes > limits.MAX_ARRAY_BYTES:
                size_gib = self.links.dense_bytes / 1024**3
                raise InputError(f"R would take {size_gib:.1f} GiB as one array; use to_links()")
            # A copy, since other problems share the links and what has been worked out from them.
            lent = vars(self)["R"] = _Lent(self.links.dense().copy(), self.links.dense())
            is_variant = np.asarray(self.serving_bs).flags.writeable
            lent.array.flags.writeable = self._has_writeable_R or is_variant
        array: Complexes = vars(self)["R"].array
        return array

    @R.setter
    def R(self, value: ArrayLike) -> None:
        array: Any = values.numbers("R", value)
        channels.check_shape(array.shape)
        vars(self)["R"] = _Lent(array, None)

    @property
    def links(self) -> Links:
        """Not public. They follow any change to `R`; `checked` spares a caller that search."""
        held = vars(self)
        if (lent := held.get("R")) and not np.array_equal(lent.array, lent.seen):
            links = channels.links_of_array(lent.array, _kept_antennas(held.get("links"), lent))
            held.update(links=links, R=_Lent(lent.array, lent.array.copy()), _is_checked=False)
            held.update(link_floor_db=None, removed_links=0, is_array=links.is_even)
        current: Links = held["links"]
        return current

    @property
    def constraints(self) -> ConstraintTable:
        """Not public. The limits beyond `max_power_w`, of a problem that is `checked`."""
        held = vars(self)
        sources = [self.bs_antennas, *(held[key] for key in constraints.KEYS)]
        if "_table" not in held or any(map(operator.is_not, held["_table"][0], sources)):
            held["_table"] = sources, ConstraintTable.of(held, self.bs_antennas)
        table: ConstraintTable = held["_table"][1]
        return table

    @property
    def _shape(self) -> tuple[int, ...]:
        if lent := vars(self).get("R"):
            return tuple(lent.array.shape[:3])
        return len(self.links.antennas), self.links.user_count, self.links.most_antennas

    def to_links(self) -> dict[tuple[int, int], Complexes]:
        """Each link's matrix `[N, N]`, as `from_links` takes them. They are read-only views."""
        matrices, table = {bs: b.matrices for bs, b in self.links.blocks.items()}, self.links.table
        rows = zip(table.bs.tolist(), table.user.tolist(), table.slot.tolist(), strict=True)
        return {(bs, user): matrices[bs][slot] for bs, user, slot in rows}

    @property
    def bs_count(self) -> int:
        """M, the number of base stations."""
        return self._shape[0]

    @property
    def user_count(self) -> int:
        """U, the number of users."""
        return self._shape[1]

    @property
    def link_count(self) -> int:
        """How many of the M × U matrices are not zero."""
        return len(self.links.table.user)

    @property
    def bs_antennas(self) -> Indices:
        """Each BS's number of antennas, `[M]`."""
        return self.links.antennas

    @property
    def antenna_count(self) -> int:
        """N, the antennas of the largest BS. Beams are padded with zeros to this length."""
        return self._shape[2]

    @property
    def sinr_target(self) -> Floats:
        """The targets `[U]` as plain ratios."""
        return from_db(self.sinr_target_db)

    def user_label(self, user: int) -> str:
        """The user's name, or else its number. A negative number counts from the end."""
        count = self.user_count
        if isinstance(user, bool) or not isinstance(user, Integral) or not -count <= user < count:
            raise InputError(f"user is {user!r}; it must be a whole number from 0 to {count - 1}")
        return self.user_names[user] if self.user_names else str(user % count)

    def with_targets(
        self,
        sinr_target_db: ArrayLike | None = None,
        *,
        rate_target_bps_hz: ArrayLike | None = None,
    ) -> Self:
        """The same network with other targets, in dB or as rates: a scalar or `[U]`."""
        targets_db = values.either_target_db(sinr_target_db, rate_target_bps_hz)
        return derived(self, sinr_target_db=values.checked_targets_db(targets_db, self.user_count))

    def with_users(self, users: ArrayLike) -> Self:
        """The same network with only these users.

        Args:
            users: a mask `[U]` of booleans, such as `Result.admitted`, or their numbers in the
                order wanted. As in numpy, a negative number counts from the end, and a repeated
                one gives two users with the same channels.
        """
        whole, chosen = checked(self), values.chosen_users(users, self.user_count)
        names, positions_m = self.user_names, self.user_positions_m
        return derived(
            whole,
            links=whole.links.with_users(chosen),
            serving_bs=whole.serving_bs[chosen],
            sinr_target_db=whole.sinr_target_db[chosen],
            noise_w=whole.noise_w[chosen],
            allowed_bs=None if whole.allowed_bs is None else whole.allowed_bs[:, chosen],
            rate_weights=None if whole.rate_weights is None else whole.rate_weights[chosen],
            user_names=names and tuple(names[user] for user in chosen),
            user_positions_m=None if positions_m is None else positions_m[chosen],
        )

    def with_link_floor(self, link_floor_db: float) -> Self:
        """The same network without the links whose trace is this far below their user's own."""
        whole, floor_db = checked(self), values.checked_floor_db(link_floor_db)
        if whole.link_floor_db is not None and whole.link_floor_db <= floor_db:
            return whole
        links = whole.links.with_floor(whole.links.own_gains(whole.serving_bs) * from_db(-floor_db))
        removed = whole.removed_links + whole.link_count - len(links.table.user)
        return derived(
            whole, links=links, link_floor_db=floor_db, removed_links=removed, is_array=False
        )

    def __repr__(self) -> str:
        sizes = " to ".join(map(str, sorted({self.bs_antennas.min(), self.antenna_count})))
        return (
            f"<Problem: {self.bs_count} base stations, {self.user_count} users, {sizes} antennas>"
        )


def _counts(
    serving_bs: ArrayLike,
    max_power_w: ArrayLike | None,
    bs_antennas: ArrayLike | None,
    bs_positions_m: ArrayLike | None,
) -> tuple[int, ArrayLike | None, int]:
    """What a mapping of links may not show: the users, the antennas, and the fewest BSs."""
    user_count = values.numbers("serving_bs", serving_bs).size
    per_bs = {"max_power_w": max_power_w, "bs_antennas": bs_antennas}
    sizes = [values.numbers(name, v).size for name, v in per_bs.items() if v is not None]
    if bs_positions_m is not None:
        sizes.append(values.numbers("bs_positions_m", bs_positions_m).size // 2)
    return user_count, bs_antennas, max(sizes, default=1)


def _kept_antennas(links: Links | None, lent: _Lent) -> Indices | None:
    """BSs keep their own sizes in an `R` that is padded as the last was."""
    if links is None or lent.array.shape[::2] != (len(links.antennas), links.most_antennas):
        return None
    return links.antennas


def assembled(
    links: Links,
    serving_bs: ArrayLike,
    sinr_target_db: ArrayLike | None,
    noise_w: ArrayLike | None,
    max_power_w: ArrayLike | None = None,
    *,
    rate_target_bps_hz: ArrayLike | None = None,
    user_names: Sequence[str] | None = None,
    bs_positions_m: ArrayLike | None = None,
    user_positions_m: ArrayLike | None = None,
    bs_azimuths_deg: ArrayLike | None = None,
    allowed_bs: ArrayLike | None = None,
    rate_weights: ArrayLike | None = None,
    are_known: bool = True,
    **constraint_arrays: ArrayLike | None,
) -> Problem:
    """A problem on links that are already checked. For Cellbeam's own use."""
    for key in constraint_arrays.keys() - {*constraints.KEYS}:
        raise TypeError(f"a problem has no argument {key!r}")
    if noise_w is None:
        raise InputError("noise_w is missing")
    sinr_target_db = values.either_target_db(sinr_target_db, rate_target_bps_hz)
    bs_count, user_count, problem = len(links.antennas), links.user_count, Problem.__new__(Problem)
    state = {
        "links": links,
        **_checked_numbers(
            links, serving_bs, sinr_target_db, noise_w, max_power_w, allowed_bs, rate_weights
        ),
        **constraints.checked_arrays(constraint_arrays, links.antennas),
        "user_names": values.checked_names(user_names, user_count),
        "bs_positions_m": values.checked_positions("bs_positions_m", bs_positions_m, bs_count),
        "user_positions_m": values.checked_positions(
            "user_positions_m", user_positions_m, user_count
        ),
        "bs_azimuths_deg": values.checked_azimuths(bs_azimuths_deg, bs_count),
        "is_array": links.is_even
        and not links.is_thin
        and links.dense_bytes <= limits.MAX_ARRAY_BYTES,
    }
    for array in state.values():
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    problem.__setstate__(state)
    if are_known:
        _check_service(problem)
    return problem


def checked(problem: AnyProblem) -> AnyProblem:
    """`problem` as it stands now, with what its owner has changed checked. For Cellbeam's use."""
    if "R" in vars(problem):
        problem = derived(problem)
    if not problem._is_checked:
        numbers = _checked_numbers(problem.links, *(getattr(problem, key) for key in _NUMBERS))
        numbers |= constraints.checked_arrays(vars(problem), problem.bs_antennas)
        problem = derived(problem, _is_checked=True, **numbers)
        _check_service(problem)
    return problem


def _checked_numbers(
    links: Links,
    serving_bs: ArrayLike,
    sinr_target_db: ArrayLike,
    noise_w: ArrayLike,
    max_power_w: ArrayLike | None,
    allowed_bs: ArrayLike | None,
    rate_weights: ArrayLike | None,
) -> dict[str, object]:
    bs_count, user_count = len(links.antennas), links.user_count
    serving = values.checked_serving_bs(serving_bs, bs_count, user_count)
    return {
        "serving_bs": serving,
        "allowed_bs": values.checked_allowed_bs(allowed_bs, bs_count, serving),
        "sinr_target_db": values.checked_targets_db(sinr_target_db, user_count),
        "noise_w": values.checked_levels("noise_w", noise_w, user_count, "user"),
        "max_power_w": values.checked_caps_w(max_power_w, bs_count),
        "rate_weights": values.checked_weights(rate_weights, user_count),
    }


def _check_service(problem: Problem) -> None:
    channels.check_couplings(problem.links, problem.serving_bs)
    own_gains = problem.links.own_gains(problem.serving_bs)
    for user in np.flatnonzero(own_gains < limits.MIN_LEVEL):
        bs = problem.serving_bs[user]
        size = "all zero" if own_gains[user] == 0 else f"below {limits.MIN_LEVEL:g}"
        raise InputError(
            f"user {user} has no link to its serving BS {bs}: R[{bs}, {user}] is {size}"
        )


def derived(problem: AnyProblem, **changes: object) -> AnyProblem:
    """`problem` with other attributes, which it takes over unchecked. For Cellbeam's own use."""
    assert changes.keys() <= {*vars(problem), "R"}
    changed = object.__new__(type(problem))
    changed.__setstate__(problem.__getstate__() | changes)
    return changed


def opened(problem: AnyProblem) -> AnyProblem:
    """`problem`, marked so that certificates cover every association. For Cellbeam's own use."""
    return derived(checked(problem), is_open=True)


def choices(problem: Problem) -> Table:
    """The links over which a user may be served, if the association is free."""
    table, allowed = problem.links.table, problem.allowed_bs
    kept = table.gain >= limits.MIN_LEVEL
    if allowed is not None:
        kept &= allowed[table.bs, table.user]
    return table if kept.all() else Table._make(column[kept] for column in table)


def outline(
    antennas: Indices,
    serving_bs: ArrayLike,
    sinr_target_db: ArrayLike,
    noise_w: ArrayLike,
    user_names: Sequence[str] | None = None,
    allowed_bs: Mask | None = None,
) -> Problem:
    """A network whose channels are not known, so it has no links. For Cellbeam's own use."""
    links = Links(antennas, np.size(serving_bs), {})
    return assembled(
        links,
        serving_bs,
        sinr_target_db,
        noise_w,
        user_names=user_names,
        allowed_bs=allowed_bs,
        are_known=False,
    )
