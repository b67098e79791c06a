"""Minimum-power multi-cell beamforming from long-term channel statistics.

This level holds what a library user meets: the problem, the result, errors, limits and loading.
Nothing in the package opens a socket or runs an event loop.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Certificate",
    "InputError",
    "LimitUse",
    "Problem",
    "Result",
    "Score",
    "__version__",
    "baseline",
    "certify",
    "evaluate",
    "import_channels",
    "import_draws",
    "load",
    "solve",
    "with_best_powers",
]

# Names load on first use: a node must set its BLAS thread limit before numpy is imported.
_HOMES = {
    "Certificate": "certificate",
    "InputError": "errors",
    "LimitUse": "result",
    "Problem": "problem",
    "Result": "result",
    "Score": "evaluation",
    "baseline": "evaluation",
    "certify": "certificate",
    "evaluate": "evaluation",
    "import_channels": "importing",
    "import_draws": "importing",
    "load": "loading",
    "solve": "solver",
    "with_best_powers": "evaluation",
}

if TYPE_CHECKING:
    from cellbeam.certificate import Certificate, certify
    from cellbeam.errors import InputError
    from cellbeam.evaluation import Score, baseline, evaluate, with_best_powers
    from cellbeam.importing import import_channels, import_draws
    from cellbeam.loading import load
    from cellbeam.problem import Problem
    from cellbeam.result import LimitUse, Result
    from cellbeam.solver import solve

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            # Kept, since looking it up reads files.
            globals()[name] = import_module("importlib.metadata").version(__name__)
            return globals()[name]
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
