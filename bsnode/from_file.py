"""A base station as its `node.toml` describes it."""

from functools import partial
from pathlib import Path

from bsnode.node import BaseStation
from protocol.runtime.config import NodeFile


def build_station(file: NodeFile, _: Path, seed: int, *, has_radio: bool = False) -> BaseStation:
    given = file.name, file.settings, file.peers, seed, file.antennas or 1, file.max_power_w
    return BaseStation(*given, constraints=file.constraints, has_radio=has_radio)


build_radio_station = partial(build_station, has_radio=True)
