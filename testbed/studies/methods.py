"""A sweep's methods: Cellbeam's solver, the baselines, and the user's own functions."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from cellbeam.errors import InputError, listed, printable
from cellbeam.evaluation.methods import BASELINES
from cellbeam.files.validation import naming

KEY = "method"
_OURS = ("cellbeam", "optimum")


@dataclass(frozen=True)
class OwnFunction:
    """It travels as text or bytes, so a worker that cannot load it fails only its own rows."""

    name: str = ""  # within its file or module
    path: str = ""
    source: bytes = b""  # of that file
    module: str = ""
    pickled: bytes = b""


@dataclass(frozen=True)
class Method:
    label: str
    function: OwnFunction | None = None
    digest: str = ""  # changes when the function is edited

    @property
    def is_ours(self) -> bool:
        return self.function is None and self.label in _OURS


def methods_of(given: Iterable[object]) -> dict[str, Method]:
    """By label. The user's code is loaded once here, so that a slip costs no table."""
    methods: dict[str, Method] = {}
    for each in given:
        if (method := _method(each)).label in methods:
            raise InputError(printable(f"{KEY}: two are called {method.label}; rename one"))
        methods[method.label] = method
    return methods


@lru_cache(maxsize=64)
def loaded(function: OwnFunction) -> Callable[..., Any]:
    found: Any
    if function.pickled:
        found = cloudpickle.loads(function.pickled)
    else:
        home = import_module(function.module) if function.module else _run_file(function)
        found = reduce(getattr, function.name.split("."), home)
    if not callable(found):
        raise TypeError(f"{function.name} is not a function")
    return found  # type: ignore[no-any-return]


def _method(given: object) -> Method:
    if isinstance(given, str) and given in (*_OURS, *BASELINES):
        return Method(given)
    if not (callable(given) or (isinstance(given, str) and ":" in given)):
        choices = listed([_OURS[0], *BASELINES, "FILE.py:FUNCTION or MODULE:FUNCTION"])
        raise InputError(printable(f"{KEY}: must be {choices}, not {given!r}"))
    named = getattr(given, "func", given)  # a partial has no name of its own
    label = given if isinstance(given, str) else getattr(given, "__name__", None)
    label = label or getattr(named, "__name__", type(given).__name__)
    with naming(f"{KEY} {label}"):
        try:
            function = _named(given) if isinstance(given, str) else _pickled(given)
            code = _code(loaded(function) if function.module else named)
            if function.source:
                loaded(function)
        except (Exception, SystemExit) as error:
            raise InputError(printable(f"{type(error).__name__}: {error}")) from None
    digest = hashlib.sha256(function.source + function.pickled + code).hexdigest()
    return Method(label, function, digest)


def _named(text: str) -> OwnFunction:
    home, _, name = text.rpartition(":")
    path = Path(home if home.endswith(".py") else f"{home}.py").expanduser()
    if home.endswith(".py") or path.is_file():
        return OwnFunction(name, str(path.resolve()), path.read_bytes())
    return OwnFunction(name, module=home)


def _pickled(function: object) -> OwnFunction:
    return OwnFunction(pickled=cloudpickle.dumps(function))


def _code(function: Any) -> bytes:
    """A function of a module is pickled by its name alone, which an edit leaves as it was."""
    with suppress(OSError, TypeError):
        module = inspect.getmodule(function)
        is_script = module is None or module.__name__ == "__main__"
        return inspect.getsource(function if is_script else module).encode()  # type: ignore[arg-type]
    return b""


def _run_file(function: OwnFunction) -> ModuleType:
    """As Python runs a script, so that it can import the files beside it, but not as __main__."""
    if (folder := str(Path(function.path).parent)) not in sys.path:
        sys.path.append(folder)
    module = ModuleType(f"method_{hashlib.sha256(function.source).hexdigest()[:16]}")
    module.__file__ = function.path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    exec(compile(function.source, function.path, "exec"), vars(module))
    return module
