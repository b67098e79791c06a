"""The central solver.

`central` puts the parts together: balancing finds the first feasible beams, Newton's method
descends, and prices keep the caps. The margin, the conflict and admission explain or relieve an
overload. Small problems go to `batch` first, which settles most of them.
"""

from cellbeam.solver.central import solve

__all__ = ["solve"]
