"""Describes the public names of whichever Cellbeam is imported. As a program, it prints them."""

import dataclasses
import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

MODULES = ("cellbeam", "testbed", "bsnode.api", "usernode.api", "protocol.messages")
RADIO = ("usernode.radio.Radio", "usernode.radio.Measurement", "usernode.node.UserNode")
# Of these types, only what the manual names is public.
ONLY = {
    "usernode.node.UserNode": (),
    "protocol.messages.Transmission": (
        *("sender", "revision", "antennas", "users", "power_w", "beams"),
        *("beam_vectors", "covariance"),
    ),
}
NOT_PUBLIC = ("links", "is_array")
NOT_CALLED = ("Station", "Users", "NetworkResult", "Transmission", "Radio")  # only handed out
PROTOCOLS = ("__aenter__", "__aexit__", "__aiter__")
COMMANDS = (
    "cellbeam",
    *(f"cellbeam {name}" for name in ("solve", "run", "simulate", "sweep", "deploy", "monitor")),
    *(f"cellbeam {name}" for name in ("import", "reproduce")),
    *(f"cellbeam control node.toml {name}" for name in ("status", "target", "impair")),
    "bsnode",
    "usernode",
)


def parameters(function):
    """Each as its place, if it can be given by place, and its default."""
    found = {}
    for place, (name, given) in enumerate(inspect.signature(function).parameters.items()):
        if given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
            found["*" if given.kind == given.VAR_POSITIONAL else "**"] = {}
        elif name != "self":
            found[name] = {} if given.kind == given.KEYWORD_ONLY else {"place": place}
            if given.default is not given.empty:
                found[name]["default"] = "function" if callable(given.default) else given.default
    return json.loads(json.dumps(found))


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] not in ("builtins",)]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return {n for n in names if n in PROTOCOLS or not n.startswith("_")} - {*NOT_PUBLIC}


def _described(value, path=""):
    if inspect.isroutine(value) and callable(value):
        return {"parameters": parameters(value), "awaited": inspect.iscoroutinefunction(value)}
    if not inspect.isclass(value):
        return {}
    names = _members(value) & {*ONLY[path]} if path in ONLY else _members(value)
    members = {name: _described(getattr(value, name, None)) for name in sorted(names)}
    bases = (b for b in value.__mro__[1:-1] if b.__module__ in ("builtins", "cellbeam.result"))
    found = {"members": members, "bases": {base.__name__: {} for base in bases}}
    if value.__name__ not in NOT_CALLED and not issubclass(value, Exception):
        found["parameters"] = parameters(value)
    return found


def names():
    paths = [f"{m}.{name}" for m in MODULES for name in importlib.import_module(m).__all__]
    homes = {path: path.rpartition(".") for path in (*paths, *RADIO)}
    return {
        path: _described(getattr(importlib.import_module(module), name), path)
        for path, (module, _, name) in homes.items()
    }


def flags(command):
    """Each flag on the help page, with the words that it offers."""
    program, *words = command.split()
    line = [Path(sys.executable).with_name(program), *words, "--help"]
    page = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    rows = re.findall(r"^  (--[\w-]+)(?: [<\[{]([\w-]+(?:[|,][\w-]+)+)[>\]}])?", page, re.MULTILINE)
    return {flag: {word: {} for word in re.findall(r"[\w-]+", words)} for flag, words in rows}


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": {c: flags(c) for c in COMMANDS}}, indent=1))
