"""The `cellbeam` command."""

import sys

from cellbeam.errors import InputError
from protocol.runtime.command import hold_hang_ups, use_one_blas_thread


def main() -> None:
    use_one_blas_thread()
    if sys.argv[1:2] == ["monitor"]:
        hold_hang_ups()
    from testbed.cli.app import app

    try:
        app(prog_name="cellbeam")
    except InputError as error:
        print(f"cellbeam: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("cellbeam: this network does not fit in this machine's memory", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
