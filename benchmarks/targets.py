"""A table of measurements, some with a target."""

import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    peer: str
    ratio: str
    target: str = ""
    met: bool = True
    is_as_stated: bool = False  # a miss that docs/performance.md states, and that is no worse

    def __str__(self):
        miss = "missed, as stated" if self.is_as_stated else "MISSED"
        verdict = self.target and ("met" if self.met else miss)
        columns = self.what, self.ours, self.peer, self.ratio, self.target, verdict
        return f"| {' | '.join(columns)} |"


def report(generators, peer="Peer"):
    """Prints the rows that the command line names, or else all, and returns the exit code."""
    names = sys.argv[1:] or [*generators]
    for name in (name for name in names if name not in generators):
        print(f"no row named {name!r}; choose from {', '.join(generators)}", file=sys.stderr)
        return 2
    print(f"| What | Cellbeam | {peer} | Ratio | Target | |\n|---|---|---|---|---|---|")
    missed = False
    for name in names:
        for row in generators[name]:
            print(row, flush=True)
            missed |= not (row.met or row.is_as_stated)
    return int(missed)
