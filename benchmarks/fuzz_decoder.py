"""Coverage-guided fuzzing of the decoder, or of real nodes behind it. Needs `pip install atheris`.

A finding is any exception but PeerError, any numerical warning, or an output that does not decode.
Each distinct one is saved, and the run goes on. Exits 1 if there was any.
"""

import argparse
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

try:
    import atheris
except ImportError:
    sys.exit("this benchmark needs atheris: pip install atheris")

with atheris.instrument_imports(include=["protocol", "bsnode", "usernode", "testbed"]):
    from protocol.wire import codec
    from protocol.wire.errors import PeerError
    from tests.helpers import wire


def try_nodes(data: bytes) -> None:
    """The bytes choose a node, real frames for it, and how to spoil them."""
    source = atheris.FuzzedDataProvider(data)
    wire.feed_spoiled_frames(lambda count: source.ConsumeIntInRange(0, count - 1))


def try_decoder(data: bytes) -> None:
    with suppress(PeerError):
        if (frame := codec.decode(data)) is not None:
            codec.encode(frame)


class Campaign:
    def __init__(self, attempt: Callable[[bytes], None], seconds: float, folder: Path) -> None:
        self._end_s, self._folder = time.monotonic() + seconds, folder
        self._attempt, self._executions = attempt, 0
        self._findings: dict[str, Path] = {}

    def __call__(self, data: bytes) -> None:
        self._executions += 1
        try:
            self._attempt(data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            finding = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            if finding not in self._findings:
                self._findings[finding] = self._folder / f"finding-{len(self._findings)}"
                self._findings[finding].write_bytes(data)
        if time.monotonic() > self._end_s:
            self._finish()

    def _finish(self) -> None:
        print(
            f"{self._executions} executions in "
            f"{time.process_time():.0f} CPU-seconds; {len(self._findings)} findings"
        )
        for finding, path in self._findings.items():
            print(f"  {finding}: --replay {path}")
        sys.stdout.flush()
        os._exit(1 if self._findings else 0)  # libFuzzer never returns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=("decoder", "nodes"), default="decoder")
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replay", type=Path, help="run one saved input, with its traceback")
    options = parser.parse_args()
    attempt = try_decoder if options.target == "decoder" else try_nodes
    warnings.simplefilter("error", RuntimeWarning)
    if options.replay:
        attempt(options.replay.read_bytes())
        return
    folder = Path(tempfile.mkdtemp(prefix="cellbeam-fuzz-"))
    corpus = folder / "corpus"
    corpus.mkdir()
    seeds = [data for frames in wire.recording("fast").frames.values() for _, data in frames]
    for number, data in enumerate(seeds):
        (corpus / str(number)).write_bytes(data)
    flags = [
        f"-seed={options.seed}",
        "-max_len=4096",
        "-verbosity=0",
        f"-artifact_prefix={folder}/",
    ]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], Campaign(attempt, options.seconds, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
