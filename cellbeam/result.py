"""An answer, with the status that says how far to trust it."""

from dataclasses import dataclass
from typing import Literal

from cellbeam.arrays import Complexes, Floats, Indices, Mask

Association = Literal["given", "best"]
Objective = Literal["min-power", "max-min", "sum-rate"]
Status = Literal["optimal", "feasible", "infeasible", "not_converged", "overloaded"]


@dataclass(frozen=True, kw_only=True)
class LimitUse:
    """How much of one limit a design uses, and what that limit costs.

    Attributes:
        kind: "cap" for a BS's total power, "antenna", "group" or "protected receiver".
        bs: whose it is, from 0. None for a protected receiver.
        number: of the antenna, group or receiver, from 0.
        bound_w: the most that the limit allows.
        use_w: what the design puts on it.
        price: the watts of total power that one more watt of this limit would save. With max-min,
            or if the problem is infeasible, only the ratios of prices have a meaning. With
            sum-rate it is the bit/s/Hz gained.

    >>> import cellbeam
    >>> R = [[[[1, 1], [1, 1]]]]  # alone, this user would get 0.5 W from each antenna
    >>> problem = cellbeam.Problem(R, [0], 0, noise_w=2.0, max_antenna_power_w=[[0.32, 1.0]])
    >>> limit = cellbeam.solve(problem).limits[0]
    >>> limit.label, round(limit.use_w, 3), round(limit.price, 2)
    ('antenna 0 of bs0', 0.32, 0.5)
    """

    kind: str
    bs: int | None
    number: int
    bound_w: float
    use_w: float
    price: float

    @property
    def label(self) -> str:
        """Its name in words."""
        name = self.kind if self.kind == "cap" else f"{self.kind} {self.number}"
        return name if self.bs is None else f"{name} of bs{self.bs}"


@dataclass(frozen=True, kw_only=True)
class Result:
    """Beams and powers for U users, in the problem's order, and how far to trust them.

    Attributes:
        status: `optimal` is certified within the tolerance. `feasible` meets every target but is
            not proven optimal. `infeasible` is proven, by `duals`. `overloaded` is said of a
            network that has settled short of its targets, or of given beams that cannot meet
            them, with no such proof. `not_converged` is none of these.
        lower_bound_w: no design needs less; inf if the problem is infeasible. With max-min it is
            for the margin reached, not for the targets; `margin_bound_db` bounds the result.
        power_w: `[U]`, each user's power in watts. Zero if the problem is infeasible.
        beams: `[U, N]`, complex, each of unit norm and padded with zeros to the largest BS. Over
            the channel `h`, the beam `w` arrives as `hᴴ w`.
        duals: `[U]`, the multipliers λ of the SINR constraints, in watts of total power for each
            watt of that user's noise.
        sinr_db: `[U]`, what each user gets; -inf with no power.
        serving_bs: `[U]`, each user's BS, from 0.
        admitted: `[U]` booleans, for the users whom the status, the bound and the margin cover.
            Those whom admission left out have zero power, a zero dual and a unit beam.
        target_margin_db: the common change of all targets that reaches the feasibility limit.
            It errs toward the side that can be met, and is inf if there is no limit. None unless
            the problem is infeasible or the margin was asked for.
            With max-min, what the worst user gets over its target.
        conflict_users: for an infeasible problem, the numbers of a few users who cannot be served
            together even without the rest, worst first.
        margin_bound_db: with max-min, the margin that no design within the caps can beat.
            `optimal` then means that `target_margin_db` is within 0.01 dB of it.
        limits: a `LimitUse` for each finite limit. The BSs' caps come first, then antennas,
            groups and protected receivers.
        given_bs: `[U]`, the problem's own `serving_bs`. None unless the association was chosen.
        given_power_w: the least power for the admitted users at `given_bs`; inf if they cannot
            be served there. None with max-min, or if it is not known.
        given_margin_db: with max-min, `target_margin_db` at `given_bs`.
        sum_rate_bps_hz: with sum-rate, `Σ rate_weights · log2(1 + SINR)`. The targets then play
            no part: `feasible` means within every limit, `lower_bound_w` is 0, and `duals` are
            the bit/s/Hz lost for each watt of noise.
        sum_rate_bound_bps_hz: with sum-rate, what no design within the limits can beat.

    >>> import cellbeam
    >>> result = cellbeam.solve(cellbeam.load("hex7"))
    >>> result.status, result.power_w.shape, result.beams.shape
    ('optimal', (14,), (14, 8))
    """

    status: Status
    lower_bound_w: float
    power_w: Floats
    beams: Complexes
    duals: Floats
    sinr_db: Floats
    serving_bs: Indices
    admitted: Mask
    target_margin_db: float | None = None
    conflict_users: tuple[int, ...] = ()
    margin_bound_db: float | None = None
    limits: tuple[LimitUse, ...] = ()
    given_bs: Indices | None = None
    given_power_w: float | None = None
    given_margin_db: float | None = None
    sum_rate_bps_hz: float | None = None
    sum_rate_bound_bps_hz: float | None = None

    @property
    def total_power_w(self) -> float:
        """The sum of `power_w`."""
        return float(self.power_w.sum())

    @property
    def moved_users(self) -> tuple[int, ...]:
        """The admitted users whose `serving_bs` is not their `given_bs`."""
        if self.given_bs is None:
            return ()
        return tuple(((self.serving_bs != self.given_bs) & self.admitted).nonzero()[0].tolist())
