"""Checks that nothing which a node holds has outgrown the network."""

import gc
from collections import deque
from random import Random
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

from cellbeam.problem import Problem
from cellbeam.scenarios.settings import Table
from cellbeam.scenarios.timeline import Timeline
from protocol.node import Node
from testbed.chaos.invariants import Violation

_MAX_RING_LENGTH = 256  # of the fixed-size histories that nodes keep
_COLLECTIONS = dict, list, set, frozenset, tuple, deque
_PLAIN = frozenset({int, float, bool, complex, type(None)})
# Code, and what a node is given and cannot change.
_FIXED_TYPES = frozenset(
    {type, ModuleType, FunctionType, BuiltinFunctionType, Problem, Timeline, Table, Random}
)


def check_bounded(node: Node, problem: Problem) -> None:
    """Fails if a node holds too much. It follows the collector's references, so nothing hides."""
    links = (problem.user_count + len(problem.constraints) + 2) * (problem.bs_count + 2)
    most_entries = _MAX_RING_LENGTH + links
    most_bytes = 16 * (most_entries + links * max(problem.antenna_count**2, problem.user_count))
    seen = {id(node)}
    level: list[object] = [node]
    while level:
        inner = {id(item): item for item in gc.get_referents(*level) if type(item) not in _PLAIN}
        level = [item for key, item in inner.items() if not (key in seen or _is_fixed(item))]
        seen.update(inner)
        for item in level:
            if isinstance(item, _COLLECTIONS):
                size, most, unit = len(item), _most_entries(item, most_entries), "entries"
            elif isinstance(item, np.ndarray):
                size, most, unit = item.nbytes, most_bytes, "bytes"
            elif isinstance(item, bytes | bytearray | str):
                size, most, unit = len(item), most_bytes, "bytes"
            else:
                continue
            if size > most:
                kind = type(item).__name__
                raise Violation(f"{node.name} holds a {kind} that has grown to {size} {unit}")


def _most_entries(item: object, usual: int) -> int:
    """A ring with a length of its own cannot grow past it."""
    return (isinstance(item, deque) and item.maxlen) or usual


def _is_fixed(item: object) -> bool:
    # Not `isinstance`, which is slow for pydantic's classes.
    return not _FIXED_TYPES.isdisjoint(type(item).__mro__)
