"""Runs in GNU Radio's Python: a Beamformer, a fixed channel and a Meter, for four periods."""

import json
import sys

import numpy as np
from cellbeam_blocks import Beamformer, Meter
from gnuradio import blocks, gr


def main(bs_address, user_address, period=64):
    beamformer = Beamformer(bs_address, [3, 5], 2, period)
    meter = Meter(user_address, 3, period)
    graph, air = gr.top_block(), blocks.multiply_matrix_cc([[1, -2j]], gr.TPP_DONT)
    sinks = [blocks.vector_sink_c() for _ in range(2)]
    # The two users' symbols are orthogonal over each span.
    for port, symbols in enumerate(([1, 1j], [1, -1j])):
        graph.connect(blocks.vector_source_c(symbols * 2 * period), (beamformer, port))
        graph.connect((beamformer, port), (air, port))
        graph.connect((beamformer, port), sinks[port])
    graph.connect(air, (meter, 0))
    graph.connect((beamformer, 2), (meter, 1))
    graph.connect((beamformer, 3), blocks.null_sink(gr.sizeof_gr_complex))
    graph.run()
    antennas = np.array([sink.data() for sink in sinks]).reshape(2, -1, period)
    print(json.dumps(np.mean(np.abs(antennas) ** 2, axis=2).sum(axis=0).tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
