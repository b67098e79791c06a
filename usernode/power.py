"""Table I, power control thread, the user's half: demand the power that would meet the target."""

from cellbeam.scenarios.settings import Algorithm
from protocol.wire.fields import MAX_VALUE
from usernode.radio import Measurement


def demand_w(algorithm: Algorithm, sinr_target_db: float, measured: Measurement) -> float:
    target: float = 10 ** (sinr_target_db / 10)
    if algorithm == "paper":
        received_w = measured.power_w * measured.gain + measured.interference_w
        signal_w = target / (1 + target) * received_w
    else:
        # The same fixed point, reached in one step.
        signal_w = target * measured.interference_w
    return min(signal_w / max(measured.gain, 1e-100), MAX_VALUE)
