"""A program written against the release. It uses each public name, argument and field."""

import sys
from pathlib import Path

import numpy as np

import cellbeam
import cellbeam.certificate
import cellbeam.importing
import cellbeam.solver

folder = Path(sys.argv[1])
assert cellbeam.__version__
assert cellbeam.solver.solve is cellbeam.solve
assert cellbeam.certificate.certify is cellbeam.certify
assert cellbeam.importing.import_channels is cellbeam.import_channels

stored = cellbeam.load(source=folder / "problem.npz")
problem = cellbeam.Problem(
    R=stored.R,
    serving_bs=stored.serving_bs,
    sinr_target_db=stored.sinr_target_db,
    noise_w=stored.noise_w,
    max_power_w=[1.0, np.inf],
    user_names=["a", "b", "c"],
    bs_positions_m=np.eye(2),
    user_positions_m=np.eye(3, 2),
)
print(problem.bs_count, problem.user_count, problem.antenna_count, problem.user_label(user=1))
print(problem.max_power_w, problem.user_names, problem.sinr_target.round(4))
print(problem.bs_positions_m.shape, problem.with_users(users=[2, -3]).user_positions_m.shape)

result = cellbeam.solve(problem=problem, tol=1e-8, admit=False, margin=True)
assert isinstance(result, cellbeam.Result)
print(result.status, f"{result.total_power_w:.5e} {result.lower_bound_w:.5e}")
print(f"{result.target_margin_db:.2f}", result.sinr_db.round(3), result.serving_bs, result.admitted)

proof = cellbeam.certify(
    problem=problem, beams=result.beams, power_w=result.power_w, duals=result.duals, tol=1e-4
)
assert isinstance(proof, cellbeam.Certificate)
print(proof.status, proof.feasible, proof.optimal, proof.sinr.round(4))
print(f"{proof.total_power_w:.5e} {proof.lower_bound_w:.5e} {proof.upper_bound_w:.5e}")
print(cellbeam.Certificate(1.0, 0.5, 1.0, proof.sinr, True, False).status)
fields = "status lower_bound_w power_w beams duals sinr_db serving_bs admitted"
print(cellbeam.Result(**{key: getattr(result, key) for key in fields.split()}).conflict_users)

overloaded = problem.with_targets(sinr_target_db=10)
result = cellbeam.solve(overloaded)
print(result.status, sorted(result.conflict_users), f"{result.target_margin_db:.2f}")
print(cellbeam.solve(overloaded, admit=True).admitted.sum())

imported = cellbeam.import_channels(
    source=folder / "channels.npz",
    axes="bs,user,ant,sample",
    preset=None,
    convention="Hx",
    var="H",
    gain_db="gain_db",
    serving_bs="serving",
    sinr_target_db=-6,
    noise_w=1e-12,
    max_power_w=1,
    drop_unreachable=True,
)
print(np.allclose(imported.R, stored.R, rtol=1e-12, atol=0))

try:
    cellbeam.load("no-such-scenario")
except cellbeam.InputError as error:
    print(isinstance(error, ValueError))
