"""A base station as its `node.toml` describes it."""

from pathlib import Path

from bsnode.node import BaseStation
from protocol.runtime.config import NodeFile


def build_station(file: NodeFile, _: Path, seed: int) -> BaseStation:
    antennas = file.antennas or 1
    return BaseStation(file.name, file.settings, file.peers, seed, antennas, file.max_power_w)
