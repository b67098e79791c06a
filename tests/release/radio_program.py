"""`usernode` with a radio of the user's own, put in as the release's manual says."""

from pathlib import Path

import numpy as np

import cellbeam
from cellbeam.arrays import Complexes
from protocol.messages import Transmission
from usernode import __main__, from_file
from usernode.node import UserNode
from usernode.radio import Measurement, Radio


class OwnRadio(Radio):
    def __init__(self, users, problem):
        self._users, self._problem, self._on_air, self._has_news = users, problem, {}, False

    @property
    def audible(self):
        return range(self._problem.bs_count)

    def hear(self, bs: int, transmission: Transmission, now_s: float):
        self._on_air[bs], self._has_news = transmission, True

    def hears(self, bs):
        return bs in self._on_air

    def poll(self, now_s, scenario_time_s):
        has_news, self._has_news = self._has_news, False
        return has_news, float("inf")

    def correlations(self) -> Complexes:
        return self._problem.R

    def measure(self, serving_bs):
        return [self._measure(place, bs) for place, bs in enumerate(serving_bs)]

    def _measure(self, place, serving_bs):
        own, others_w = None, self._problem.noise_w[place]
        for bs, heard in self._on_air.items():
            link = self._problem.R[bs, place]
            for user, power_w, beam in zip(
                heard.users, heard.power_w, heard.beam_vectors, strict=True
            ):
                gain = float(np.vdot(beam, link @ beam).real)
                if (bs, user) == (serving_bs, self._users[place]):
                    own = {"revision": heard.revision, "power_w": power_w, "gain": gain}
                else:
                    others_w += power_w * gain
        return own and Measurement(**own, interference_w=float(others_w))


def user_node(name, settings, peers, seed, users, script):
    radio = OwnRadio(users, cellbeam.load(Path("channels.npz")))
    return UserNode(name, settings, peers, seed, users, script, radio=radio)


from_file.UserNode = user_node
__main__.main()
