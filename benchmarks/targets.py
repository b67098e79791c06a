"""Targets, and whether a measurement meets them. A target is set before it is measured."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

LEDGER_VARIABLE = "CELLBEAM_BENCH_LEDGER"  # a file that gets each verdict, as a line of JSON


@dataclass(frozen=True)
class Verdict:
    what: str
    measured: str
    target: str
    met: bool

    def __str__(self):
        word = "met" if self.met else "MISSED"
        return f"{word:6}  {self.what}: {self.measured} (target: {self.target})"


def conclude(verdicts: Iterable[Verdict]) -> int:
    """Runs a benchmark that yields its verdicts, lists them, and gives 1 if any is a miss.

    A wrong answer is no miss: the benchmark raises, or calls `require`.
    """
    given = []
    for verdict in verdicts:
        given.append(verdict)
        if ledger := os.environ.get(LEDGER_VARIABLE):
            with Path(ledger).open("a", encoding="utf-8") as file:
                print(json.dumps(asdict(verdict) | {"met": bool(verdict.met)}), file=file)
    print("", *given, sep="\n", flush=True)
    # The run of all benchmarks has the misses from its ledger, and takes a code for a failure.
    return int(LEDGER_VARIABLE not in os.environ and not all(verdict.met for verdict in given))


def require(holds: bool, what: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {what}")


@dataclass(frozen=True)
class Row:
    """A measurement beside a peer's, which may have a target."""

    what: str
    ours: str
    peer: str
    ratio: str
    target: str = ""
    met: bool = True

    def __str__(self):
        verdict = self.target and ("met" if self.met else "MISSED")
        columns = self.what, self.ours, self.peer, self.ratio, self.target, verdict
        return f"| {' | '.join(columns)} |"


def report(generators, peer="Peer"):
    """Prints the rows that the command line names, or else all, and returns the exit code."""
    names = sys.argv[1:] or [*generators]
    for name in (name for name in names if name not in generators):
        print(f"no row named {name!r}; choose from {', '.join(generators)}", file=sys.stderr)
        return 2
    print(f"| What | Cellbeam | {peer} | Ratio | Target | |\n|---|---|---|---|---|---|")
    return conclude(_printed(row for name in names for row in generators[name]))


def _printed(rows: Iterable[Row]) -> Iterator[Verdict]:
    for row in rows:
        print(row, flush=True)
        if row.target:
            measured = "; ".join(filter(None, (row.ours, row.ratio)))
            yield Verdict(row.what, measured, row.target, row.met)
