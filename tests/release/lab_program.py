"""A program written against the second release. It prints nothing that depends on speed."""

import asyncio

import numpy as np

import cellbeam
import testbed

links = {(0, 0): np.eye(3), (1, 1): np.eye(2), (0, 1): 0.1 * np.eye(3), (1, 0): 1e-4 * np.eye(2)}
problem = cellbeam.Problem.from_links(links, [0, 1], 0, 1e-3, 1.0, user_names=["a", "b"])
thin = problem.with_link_floor(20)
print(thin.bs_antennas, thin.link_count, thin.removed_links, thin.link_floor_db, [*thin.to_links()])
best = cellbeam.solve(problem, objective="max-min", progress=lambda _text: None)
print(best.status, f"{best.target_margin_db:.1f} {best.margin_bound_db:.1f}")


def show(result):
    optimum_w = cellbeam.solve(problem.with_targets(result.problem.sinr_target_db)).total_power_w
    print(result.status, abs(result.total_power_w / optimum_w - 1) < 1e-3, result.certified_on)
    print(result.problem.sinr_target_db, result.remaining_status, result.as_json()["status"])
    # In cf87606, a verdict that comes before the last node has reported its start has a time < 0.
    assert isinstance(result.elapsed_s, float)
    assert result.backhaul["messages"] <= result.backhaul["bytes"]
    history = result.history
    assert history.time_s.shape == history.total_power_w.shape == history.lower_bound_w.shape
    assert history.duals.shape == (len(history.users), len(history.time_s))


show(testbed.simulate(problem, seed=1, timeout_s=30, air_ms=1, delay_ms=5, loss=0.1, blind=True))
noisy = testbed.simulate(problem, measurement_noise_db=0.3)
print(noisy.status, noisy.as_json()["sinr_accuracy_db"] < 0.5)

table = testbed.sweep([problem, thin], {"sinr_target_db": [0, 40]}, workers=1, admit=False)
columns = "drop sinr_target_db status users users_served elapsed_s backhaul_messages backhaul_bytes"
print([table[key].tolist() for key in columns.split()], (table["reason"] == "").tolist())
for key in ("total_power_w", "lower_bound_w", "target_margin_db"):
    print([f"{value:.3g}" for value in table[key]])


async def drive():
    async with testbed.Network(problem, backend="loopback", delay_ms=1) as network:
        print(network.backend, network.nodes, sorted(network.pids))
        show(await network.verdict(timeout_s=60))
        await network.impair("bs0", "bs1", delay_ms=2, jitter_ms=1, loss=0.01)
        await network.cut("bs1")
        await network.heal("bs1")
        await network.set_target("b", 3.0)
        await network.pause("users0")
        await network.kill("bs1")
        try:
            await network.verdict(timeout_s=0.1)
        except testbed.NoVerdictError as error:
            print(isinstance(error.result, testbed.NetworkResult), sorted(network.pids))
        await network.start("users0")
        await network.start("bs1")
        show(await network.verdict(timeout_s=60))
        assert all(len(pair) == 2 and trip_s >= 0 for pair, trip_s in network.round_trips_s.items())
        print(network.logs("bs0")[0].keys() >= {"time", "node", "level", "event", "text"})
        await network.stop("users1")
        print((await network.verdict(timeout_s=60, of_the_rest=True)).remaining_status)
        print(isinstance(network.state, cellbeam.Result))


asyncio.run(drive())
