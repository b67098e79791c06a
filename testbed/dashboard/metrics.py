"""The page's figures for Prometheus. docs/dashboard.md lists them."""

from collections.abc import Iterable, Iterator
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cellbeam.errors import printable
from cellbeam.result import Status
from protocol.peers import MONITOR, bs_name
from testbed.dashboard import health
from testbed.figures.history import reported_powers_and_duals
from testbed.judging.monitor import Monitor
from testbed.output.display import signed_gap

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Rows = Iterable[tuple[list[str], float]]


def exposition(monitor: Monitor, now_s: float) -> bytes:
    return generate_latest(_Snapshot(monitor, now_s))


class _Snapshot(Collector):
    def __init__(self, monitor: Monitor, now_s: float) -> None:
        self._monitor, self._now_s = monitor, now_s

    def collect(self) -> Iterator[Metric]:
        yield from self._network()
        yield from self._users()
        yield from self._nodes()

    def _network(self) -> Iterator[Metric]:
        result = self._monitor.assessment.result
        statuses = (([status], status == result.status) for status in get_args(Status))
        yield _family("status", "1 for the present verdict.", ["status"], statuses)
        yield _family("power_watts", "Total transmit power.", [], [([], result.total_power_w)])
        meaning = "No design needs less for the targets or, with max-min, for the margin reached."
        yield _family("lower_bound_watts", meaning, [], [([], result.lower_bound_w)])
        gap = None if self._monitor.settings.objective == "max-min" else signed_gap(result)
        meaning = "Total power over the lower bound, less 1; negative if the power is below it."
        yield _family("gap_ratio", meaning, [], [] if gap is None else [([], gap)])
        silences = (
            ([bs_name(one), bs_name(other)], silence_s)
            for (one, other), silence_s in health.link_silences_s(
                self._monitor, self._now_s
            ).items()
            if silence_s is not None
        )
        meaning = "The longer that either end of a backhaul link has not heard the other."
        yield _family("link_silence_seconds", meaning, ["a", "b"], silences)
        trips_s = health.link_round_trips_s(self._monitor, self._now_s).items()
        trips = (([*map(bs_name, pair)], trip_s) for pair, trip_s in trips_s)
        meaning = "The round trip of a backhaul link, as its ends measure it."
        yield _family("link_round_trip_seconds", meaning, ["a", "b"], trips)

    def _users(self) -> Iterator[Metric]:
        assessment = self._monitor.assessment
        result, truth = assessment.result, assessment.truth
        labels = {
            user: [str(number), printable(truth.user_label(user)), bs_name(result.serving_bs[user])]
            for number, user in assessment.places.items()
            if assessment.present[user]
        }
        for name, meaning, values in (
            ("admitted", "1 if the verdict covers this user.", result.admitted),
            ("power_watts", "The power on this user's beam.", result.power_w),
            ("sinr_db", "The SINR: on the true channels, or else as measured.", result.sinr_db),
            ("sinr_target_db", "The SINR target.", truth.sinr_target_db),
            ("dual", "The dual variable at its BS.", reported_powers_and_duals(self._monitor)[1]),
        ):
            rows = ((label, values[user]) for user, label in labels.items())
            yield _family(f"user_{name}", meaning, ["user", "name", "bs"], rows)

    def _nodes(self) -> Iterator[Metric]:
        nodes = health.node_healths(self._monitor, self._now_s)
        healthy = (([node.name], node.health == "healthy") for node in nodes)
        yield _family("node_healthy", "1 if its telemetry is fresh.", ["node"], healthy)
        ages = (([node.name], node.age_s) for node in nodes if node.age_s is not None)
        yield _family("node_silence_seconds", "The age of its telemetry.", ["node"], ages)
        counters = {node.name: node.counters for node in nodes if node.counters}
        for name, meaning, field in (
            ("sent_messages", "Packets sent.", "sent"),
            ("received_messages", "Frames accepted.", "received"),
            ("backhaul_messages", "Packets sent to other base stations.", "backhaul_messages"),
            ("backhaul_bytes", "Bytes sent to other base stations.", "backhaul_bytes"),
        ):
            rows = (([node], getattr(counts, field)) for node, counts in counters.items())
            yield _family(f"node_{name}_total", meaning, ["node"], rows)
        dropped = {node: counts.dropped for node, counts in counters.items()}
        dropped[MONITOR] = self._monitor.dropped
        drops = (([node, why], count) for node in dropped for why, count in dropped[node].items())
        yield _family("node_dropped_messages_total", "Frames refused.", ["node", "reason"], drops)


def _family(name: str, meaning: str, labels: list[str], rows: Rows) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"cellbeam_{name}", meaning, labels=labels)
    for values, value in rows:
        family.add_metric(values, float(value))
    return family
