"""Results and progress for a person at a terminal."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta
from typing import Self

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from cellbeam.arrays import to_db
from cellbeam.errors import printable
from cellbeam.problem import Problem
from cellbeam.result import Result
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome

_BAR_WIDTH = 24
_MAX_ROWS = 24
_MAX_LIMITS = 8
_MAX_NAMED = 12
_ROUNDING = 1e-12  # of a sum of powers, as a share of it
_COLOURS = {
    "optimal": "green",
    "feasible": "yellow",
    "infeasible": "red",
    "overloaded": "red",
    "not_converged": "red",
}


def watts(power_w: float, digits: int = 4) -> str:
    return f"{power_w:.{digits}g} W"


def progress_line(monitor: Monitor) -> str:
    if monitor.up_s is None:
        total = len(monitor.known_alive_s)
        return f"starting: {total - len(monitor.silent(time.monotonic()))} of {total} nodes are up"
    result, truth = monitor.assessment.result, monitor.assessment.truth
    shortfalls_db = (result.sinr_db - truth.sinr_target_db)[result.admitted]
    worst = (
        f"{round(shortfalls_db.min(), 3) + 0:+.3f} dB from target" if shortfalls_db.size else "none"
    )
    line = f"total power {watts(result.total_power_w, 6)}"
    if monitor.settings.objective == "max-min":
        return f"{line}, worst SINR {worst}{_best_margin(result)}"
    return f"{line}, lower bound {watts(result.lower_bound_w, 6)}, worst SINR {worst}"


def is_max_min(outcome: Outcome) -> bool:
    """The margin is then the result, and `lower_bound_w` is not about the user's targets."""
    return outcome.settings.get("objective") == "max-min"


def _best_margin(result: Result) -> str:
    if result.margin_bound_db is None or not math.isfinite(result.margin_bound_db):
        return ""
    return f", and no design beats {-_down(-result.margin_bound_db) + 0:+.3f} dB"


class Progress(AbstractContextManager["Progress"]):
    """One line on standard error: redrawn in a terminal, and repeated slowly in a log."""

    def __init__(self, log_spacing_s: float = 2.0) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False)
        self._live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._first: tuple[float, int] | None = None
        self._spacing_s = 0.1 if self._console.is_terminal else log_spacing_s
        self._next_s = time.monotonic() + self._spacing_s / 2

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        self._next_s = math.inf

    def show(self, monitor: Monitor) -> None:
        if time.monotonic() >= self._next_s:
            self.say(progress_line(monitor))

    def count(self, done: int, total: int, noun: str) -> None:
        """A bar, with the time left at the pace since the first call."""
        now_s = time.monotonic()
        self._first = first_s, first_done = self._first or (now_s, done)
        if now_s >= self._next_s:
            filled = _BAR_WIDTH * done // max(total, 1)
            line = f"[{'#' * filled:-<{_BAR_WIDTH}}] {done:,} of {total:,} {noun}"
            if done > first_done:
                left_s = (now_s - first_s) * (total - done) / (done - first_done)
                line += f", about {timedelta(seconds=round(left_s))} left"
            self.say(line)

    def say(self, line: str) -> None:
        if time.monotonic() >= self._next_s:
            self._next_s = time.monotonic() + self._spacing_s
            if self._console.is_terminal:
                self._live.update(Text(line), refresh=True)
            else:
                self._console.print(line, soft_wrap=True)


def verdict_line(outcome: Outcome, with_time: bool = True) -> str:
    result = outcome.result
    if result.status == "infeasible":
        return "; ".join([f"infeasible: {outcome.reason}", *_conflict(outcome)])
    bound_w = result.lower_bound_w
    line = f"{result.status}: total power {watts(result.total_power_w)}"
    if result.sum_rate_bps_hz is not None:
        line = f"{result.status}: {_sum_rate(outcome)}, total power {watts(result.total_power_w)}"
    elif result.margin_bound_db is not None and result.target_margin_db is not None:
        line += f", the worst user is {_down(result.target_margin_db):+.3f} dB from its target"
        line += _best_margin(result)
    elif not is_max_min(outcome):
        line += f", lower bound {watts(bound_w)}"
        if result.status in ("optimal", "feasible") and (gap := signed_gap(result)) is not None:
            line += f" ({_gap_in_words(gap)})"
    if with_time:
        line += f", after {outcome.elapsed_s:.3g} s"
    return "; ".join([line, *_remarks(outcome)])


def _sum_rate(outcome: Outcome) -> str:
    result, kind = outcome.result, "" if (outcome.rate_weights == 1).all() else "weighted "
    line = f"{kind}sum rate {result.sum_rate_bps_hz:.5g} bit/s/Hz"
    bound = result.sum_rate_bound_bps_hz
    return line if bound is None else f"{line} (upper bound {bound:.5g})"


def signed_gap(result: Result) -> float | None:
    """How far the power is above its bound, as a share of it; negative if it is below."""
    if not 0 < result.lower_bound_w < math.inf:
        return None
    gap = result.total_power_w / result.lower_bound_w - 1
    return 0.0 if -_ROUNDING < gap < 0 else gap


def _gap_in_words(gap: float) -> str:
    if gap >= 0:
        return f"gap {gap:.1e}"
    share = f"{-gap:.1e} of it" if gap > -0.01 else f"{-to_db(np.array(1 + gap)):.2f} dB"
    return f"the power is below the bound by {share}"


def _down(level_db: float) -> float:
    """Rounds down to three decimals, so that a margin still holds as it is printed."""
    return float(np.floor(level_db * 1000) / 1000)


def _conflict(outcome: Outcome) -> Iterator[str]:
    result = outcome.result
    if result.conflict_users:
        yield f"the conflict is worst for {_users(outcome, result.conflict_users)}"
    if result.target_margin_db is not None:
        yield f"all targets would have to fall by {abs(_down(result.target_margin_db)):.3f} dB"
    elif result.margin_bound_db:
        least_db = _down(abs(result.margin_bound_db))
        yield f"all targets would have to fall by at least {least_db:.3f} dB"


def _remarks(outcome: Outcome) -> Iterator[str]:
    if outcome.reason:
        yield outcome.reason
    if outcome.sinr_accuracy_db is not None:
        yield f"every SINR is within {outcome.sinr_accuracy_db:.2f} dB"
    if outcome.certified_on == "reported_channels" and outcome.result.status != "not_converged":
        yield "this holds for the channels that the users report"
    if outcome.left_out and outcome.remaining_status is None:
        yield f"left out: {_users(outcome, outcome.left_out)}"
    if outcome.result.given_bs is not None and outcome.result.power_w.any():
        yield _moves(outcome)
    if outcome.extra_power_db is not None:
        yield f"estimating the channels costs {outcome.extra_power_db:.3f} dB of extra power"
    margin_db = outcome.result.target_margin_db
    if margin_db is not None and outcome.result.margin_bound_db is None:
        rise = f"by {_down(margin_db):.3f} dB" if math.isfinite(margin_db) else "without limit"
        yield f"all targets could rise {rise}"


def _moves(outcome: Outcome) -> str:
    result = outcome.result
    if not result.moved_users:
        return "nobody moved"
    line, given_w = f"moved {_users(outcome, result.moved_users)}", result.given_power_w
    if result.given_margin_db is not None and result.target_margin_db is not None:
        given_db = result.given_margin_db
        gain_db = result.target_margin_db - given_db
        return f"{line}, which gains {gain_db:.2f} dB on the {given_db:+.2f} dB as given"
    if given_w == math.inf:
        return f"{line}, without which it is infeasible"
    if given_w and result.status in ("optimal", "feasible"):
        share = 1 - result.total_power_w / given_w
        verb = "saves" if share >= 0 else "adds"
        return f"{line}, which {verb} {_percent(abs(share))} of the {watts(given_w)} as given"
    return line


def _users(outcome: Outcome, users: Sequence[int]) -> str:
    labels = ", ".join(printable(outcome.problem.user_label(user)) for user in users[:_MAX_NAMED])
    more = f" and {len(users) - _MAX_NAMED} more" if len(users) > _MAX_NAMED else ""
    return f"{'user' if len(users) == 1 else 'users'} {labels}{more}"


def floor_summary(problem: Problem) -> str:
    return (
        f"{problem.link_count:,}; the floor of {problem.link_floor_db:g} dB "
        f"removed {problem.removed_links:,}"
    )


def limits_summary(outcome: Outcome) -> str:
    limits, result = outcome.dearest_limits, outcome.result
    (first, share), priced = limits[0], sum(share > 0 for _, share in limits)
    if not share:
        fullest = f"; the fullest is {first.label}, at {_percent(first.use_w / first.bound_w)}"
        return f"{len(limits):,}, none with a price{fullest if first.use_w > 0 else ''}"
    line = f"{len(limits):,}, {priced:,} with a price; the dearest is {first.label}"
    if result.sum_rate_bps_hz is not None:
        gain = first.price * first.bound_w / 100
        return f"{line}, and 1 % more of it gains about {gain:.2g} bit/s/Hz"
    if is_max_min(outcome) or result.status not in ("optimal", "feasible"):
        return line
    return f"{line}, and 1 % more of it saves about {watts(first.price * first.bound_w / 100, 2)}"


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def _limit_table(outcome: Outcome) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in ("limit", "use (W)", "bound (W)", "used", "price", "of the cost"):
        table.add_column(heading, justify="right", overflow="fold")
    for limit, share in outcome.dearest_limits[:_MAX_LIMITS]:
        if share:
            levels = f"{limit.use_w:.4e}", f"{limit.bound_w:.4e}"
            used = _percent(limit.use_w / limit.bound_w)
            table.add_row(limit.label, *levels, used, f"{limit.price:.3g}", _percent(share))
    return table


def print_outcome(outcome: Outcome) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if outcome.result.status != "infeasible":
        console.print(_user_table(outcome))
        if (count := outcome.problem.user_count) > _MAX_ROWS:
            console.print(f"… and {count - _MAX_ROWS} more users; --json or --out gives them all")
    if outcome.result.limits:
        if outcome.dearest_limits[0][1]:
            console.print(_limit_table(outcome))
        console.print(f"limits: {limits_summary(outcome)}", soft_wrap=True)
    if outcome.problem.link_floor_db is not None:
        console.print(f"links: {floor_summary(outcome.problem)}", soft_wrap=True)
    if outcome.backhaul["messages"]:
        console.print("backhaul: {messages:,} messages, {bytes:,} bytes".format(**outcome.backhaul))
    style = f"bold {_COLOURS[outcome.result.status]}"
    console.print(Text(printable(verdict_line(outcome)), style=style), soft_wrap=True)


def _user_table(outcome: Outcome) -> Table:
    result, problem = outcome.result, outcome.problem
    table = Table(box=None, pad_edge=False)
    if result.sum_rate_bps_hz is None:
        headings = "target (dB)", "dual λ"
        last = ("{:.3f}", problem.sinr_target_db), ("{:.4e}", result.duals)
    else:
        headings = "rate (bit/s/Hz)", "weight"
        last = ("{:.4f}", outcome.rates_bps_hz), ("{:.4g}", outcome.rate_weights)
    for heading in ("user", "BS", "power (W)", "SINR (dB)", *headings):
        table.add_column(heading, justify="right", overflow="fold")
    moved, given_bs = set(result.moved_users), result.given_bs
    for user in range(min(problem.user_count, _MAX_ROWS)):
        absent = outcome.present is not None and not outcome.present[user]
        unserved = "absent" if absent else "left out"
        was = f"{given_bs[user]} → " if given_bs is not None and user in moved else ""
        table.add_row(
            Text(printable(problem.user_label(user))),
            f"{was}{result.serving_bs[user]}",
            f"{result.power_w[user]:.4e}",
            f"{np.round(result.sinr_db[user], 3) + 0:.3f}" if result.admitted[user] else unserved,
            *(form.format(values[user]) for form, values in last),
        )
    return table
