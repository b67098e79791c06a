"""The first container of a Compose testbed. It fills each node's volume, and ends."""

import argparse
import os
import sys
from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from cellbeam.loading import load_scenario
from protocol.peers import OPERATOR
from testbed.containers.layout import USER_ID, container_addresses
from testbed.containers.netem import impairment_from
from testbed.containers.snapshot import read_snapshot
from testbed.deploy.deployment import write_deployment


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("source", type=Path, help="a built-in scenario, or a snapshot's folder")
    parser.add_argument("volumes", type=Path, help="holds a folder for each node")
    options = parser.parse_args()
    try:
        impairment_from(os.environ)  # a slip is then said once, and no node starts
        _fill(options.source, options.volumes)
    except InputError as error:
        print(f"cellbeam: {error}", file=sys.stderr)
        sys.exit(2)


def _fill(source: Path, volumes: Path) -> None:
    scenario = read_snapshot(source) if source.is_absolute() else load_scenario(source)
    addresses = container_addresses(scenario.problem)
    has_operator = (volumes / OPERATOR).is_dir()  # an older Compose file gives it no volume
    paths, kept = write_deployment(scenario, addresses, volumes, operator=has_operator)
    for path in paths.values():
        with naming(path.parent):
            for entry in (path.parent, *path.parent.iterdir()):
                os.chown(entry, USER_ID, USER_ID)
    print(f"Made {len(paths) - kept} keys and kept {kept}.")


if __name__ == "__main__":
    main()
