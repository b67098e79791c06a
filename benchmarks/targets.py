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
    missed = False
    for name in names:
        for row in generators[name]:
            print(row, flush=True)
            missed |= not row.met
    return int(missed)
