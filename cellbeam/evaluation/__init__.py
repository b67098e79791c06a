"""Judging any design.

`design` checks anyone's beams and powers, and `powers` gives beams their best powers. `methods`
makes results of the baselines. `fading` draws SINRs, `tally` sums them up, and `score` reports.
"""

from cellbeam.evaluation.methods import baseline
from cellbeam.evaluation.powers import with_best_powers
from cellbeam.evaluation.score import Score, evaluate

__all__ = ["Score", "baseline", "evaluate", "with_best_powers"]
