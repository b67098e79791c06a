"""What surrounds the nodes. `simulate`, `Network` and `sweep` run them from Python.

Inside, `lab` and `studies` hold those. `deploy` and `containers` lay a network out, `runners` and
`chaos` run it, and `judging` says what it has reached. `output`, `figures` and `dashboard` show
that, `experiments` redraws the paper, and `cli` is the `cellbeam` command.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from testbed.lab.machine import NetemUnavailableError
    from testbed.lab.network import Network
    from testbed.lab.results import NetworkResult, NoVerdictError
    from testbed.lab.simulating import simulate
    from testbed.studies.sweeping import sweep

__all__ = [
    "NetemUnavailableError",
    "Network",
    "NetworkResult",
    "NoVerdictError",
    "simulate",
    "sweep",
]

# Loaded on first use, so that the commands can set up BLAS before numpy loads.
_MODULES = {
    "NetemUnavailableError": "lab.machine",
    "Network": "lab.network",
    "NetworkResult": "lab.results",
    "NoVerdictError": "lab.results",
    "simulate": "lab.simulating",
    "sweep": "studies.sweeping",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(f"testbed.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
