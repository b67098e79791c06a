"""Makes inputs from seeds, and pickles what the imported Cellbeam makes of each.

Run it in an empty folder, with the number of seeds. It imports nothing else of the project's.
"""

import copy
import csv
import pickle
import sys
import warnings
from pathlib import Path
from random import Random

import numpy as np
import tomli_w
from openpyxl import Workbook
from scipy.io import savemat

import cellbeam

NUMBERS = ("R", "serving_bs", "sinr_target_db", "noise_w", "max_power_w")
NAMES = ("north", "NA", "NaN", "null", "None", "-", "7", "007", "1e3", "a b", "Élm", "x,y", "bs")


class Mine(cellbeam.Problem):
    label = "unset"


def held(problem):
    keys = (*NUMBERS, "user_names", "bs_positions_m", "user_positions_m")
    return {key: np.array(getattr(problem, key)) for key in keys} | {
        "class": type(problem).__name__ + getattr(problem, "label", ""),
        "labels": [problem.user_label(user) for user in range(problem.user_count)],
    }


def answered(problem):
    """Only what the problem fixes: beams and admission may rightly differ."""
    result = cellbeam.solve(problem, margin=True)
    found = {"status": result.status, "margin": 10 ** (result.target_margin_db / 100)}
    if result.status == "optimal":
        proof = cellbeam.certify(problem, result.beams, 1.5 * result.power_w, result.duals)
        found |= {"total_w": result.total_power_w, "sinr": proof.sinr.min() > 0}
        found |= {"proof": proof.status, "bounds_w": [proof.lower_bound_w, proof.upper_bound_w]}
    return held(problem) | found


def some(pick, **keys):
    return {key: value for key, value in keys.items() if pick.random() < 0.4}


def samples(pick, shape):
    rng = np.random.default_rng(pick.getrandbits(32))
    return 1e-5 * rng.normal(size=(*shape, 2)) @ [1, 1j]


def arguments(pick):
    stations, users, antennas = pick.randint(1, 3), pick.randint(1, 4), pick.randint(1, 3)
    h = samples(pick, (stations, users, antennas, pick.randint(1, 4)))
    serving_bs = [pick.randrange(stations) for _ in range(users)]
    for user, own in enumerate(serving_bs):
        h[np.arange(stations) != own, user] *= pick.choice([0, 0.1, 1])
    R = h @ h.conj().swapaxes(2, 3)
    form = pick.choice([list, tuple, np.array, np.float32, np.atleast_2d])
    return {
        "R": pick.choice([R, R.real, R.astype(np.complex64), np.asfortranarray(R), R.tolist()]),
        "serving_bs": form(serving_bs),
        "sinr_target_db": pick.choice([-5, 8.0, form([pick.randint(-9, 3) for _ in serving_bs])]),
        "noise_w": pick.choice([1e-12, form([1e-12 * pick.randint(1, 9) for _ in serving_bs])]),
    } | some(
        pick,
        max_power_w=pick.choice([np.inf, 0.02, [1e-3] + [np.inf] * (stations - 1)]),
        user_names=pick.sample(NAMES, users),
        bs_positions_m=np.eye(stations, 2),
        user_positions_m=np.eye(users, 2),
    )


def calls(pick):
    problem = Mine(**arguments(pick))
    problem.label = "mine"
    for _ in range(pick.randint(0, 5)):
        count, name = problem.user_count, pick.choice(["R", "sinr_target_db", "noise_w"])
        match pick.choice(["targets", "users", "copy", "solve", "assign", "in place", "caps"]):
            case "targets":
                problem = problem.with_targets(pick.choice([-7, np.arange(count) - 8]))
            case "users":
                users = [pick.randrange(-count, count) for _ in range(pick.randint(1, 4))]
                problem = problem.with_users(pick.choice([list, np.array])(users))
            case "copy":
                ways = copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it, 4))
                problem = pick.choice(ways)(problem)
            case "solve":
                cellbeam.solve(problem, admit=pick.random() < 0.5)
            case "assign":
                setattr(problem, name, 2 * getattr(problem, name))
            case "in place":
                getattr(problem, name)[-1] *= 1.5
            case "caps":
                problem.max_power_w = pick.choice([None, np.full(problem.bs_count, 0.05)])
    return answered(problem)


def problem_files(pick):
    arrays = {key: np.array(value) for key, value in arguments(pick).items()}
    own = ("H", "notes", "bs_azimuths_deg", "bs_antennas", "link_bs", "removed_links")
    arrays |= {name: np.arange(pick.randint(4, 7)) for name in own if pick.random() < 0.1}
    if pick.random() < 0.5:
        arrays["noise_dbm"] = 10 * np.log10(arrays.pop("noise_w")) + 30
    if pick.random() < 0.5:
        pick.choice([np.savez, np.savez_compressed])("problem.npz", **arrays)
        return held(cellbeam.load("problem.npz"))
    arrays["serving_bs"] = arrays["serving_bs"] + 1
    savemat("problem.mat", arrays, oned_as=pick.choice(["row", "column"]))
    return held(cellbeam.load(Path("problem.mat")))


def place(pick):
    return {"x_m": pick.randint(-900, 900), "y_m": round(pick.uniform(-900, 900), 2)}


def scenarios(pick):
    is_later = pick.random() < 0.3  # with keys that only the second release has
    file = some(pick, seed=pick.randrange(99), sinr_target_db=-4, noise_dbm=-95, max_power_w=2)
    file["channel"] = some(
        pick,
        antennas=pick.randint(1, 5),
        path_loss_exponent=pick.uniform(2, 4),
        angular_spread_deg=pick.choice([0, 5, 40]),
        min_distance_m=300,
    )
    if is_later:
        file["channel"] |= some(pick, shadowing_db=6, shadowing_seed=1, link_floor_db=15)
    if pick.random() < 0.6:
        shape = pick.choice(["pair", "square", "hexagonal"])
        file["layout"] = {"shape": shape} | some(pick, spacing_m=pick.randint(300, 3000))
        if shape == "hexagonal":
            sizes = {"sites": 2, "sectors": 3} if is_later else {"cells": pick.randint(1, 9)}
            file["layout"] |= sizes
    else:
        own = {"antennas": 2, "azimuth_deg": pick.randint(0, 359)} if is_later else {}
        file["bs"] = [place(pick) | some(pick, max_power_dbm=30, **own) for _ in range(3)]
    if pick.random() < 0.7:
        rings = some(pick, outer_radius_m=400, inner_radius_m=20)
        file["drop"] = {"users_per_cell": pick.randint(1, 3)} | rings
    file["user"] = [
        place(pick) | some(pick, name=name, serving_bs=0, sinr_target_db=2.5, noise_w=3e-12)
        for name in pick.sample(NAMES, pick.randint("drop" not in file, 3))
    ]
    text = tomli_w.dumps(file).replace("\n", pick.choice(["\n", "\r\n"]))
    Path("scenario.toml").write_bytes(text.encode(pick.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return held(cellbeam.load("scenario.toml"))


def positions(pick):
    # Only the second release read workbooks, and it wrongly took the names NA and NaN for gaps.
    is_workbook = pick.random() < 0.2
    names = [name for name in NAMES if not (is_workbook and name in ("NA", "NaN"))]
    stations = pick.sample(names, pick.randint(1, 3))
    rows = [{"kind": "bs", "name": name} | some(pick, max_power_w=2.5) for name in stations]
    for name in pick.sample(names, pick.randint(1, 4)):
        own = some(pick, serving_bs=pick.choice(stations), sinr_target_db=-2.5, notes="roof")
        rows.append({"kind": "user", "name": name} | own)
    rows = [row | place(pick) for row in pick.sample(rows, len(rows))]
    columns = sorted({key for row in rows for key in row})
    pick.shuffle(columns)
    spelling = pick.choice([str, str.upper, lambda key: key.replace("_m", " (m)")])
    table = [list(map(spelling, columns)), *([row.get(key) for key in columns] for row in rows)]
    table.insert(pick.randint(1, len(table)), [])
    if is_workbook:
        book = Workbook()
        for row in table:
            book.active.append(row)
        book.save(name := "positions.xlsx")
    else:
        separator, encoding = pick.choice(",;\t"), pick.choice(["utf-8", "utf-8-sig", "utf-16"])
        if separator == ";" and pick.random() < 0.5:
            table = [[str(c).replace(".", ",") if c else c for c in row] for row in table]
        quoting = pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        with Path(name := "positions.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=separator, quoting=quoting).writerows(table)
    Path("scenario.toml").write_text(f'positions = "{name}"\n')
    return held(cellbeam.load("scenario.toml"))


def imports(pick):
    options = some(pick, sinr_target_db=-3, noise_w=2e-12, max_power_w=1.0, drop_unreachable=True)
    optional = ("bs", "user", "sample", "sample", "0", "reim", "path")
    axes = ["ant", *(role for role in optional if pick.random() < 0.5)]
    pick.shuffle(axes)
    H = samples(pick, [2 if role == "reim" else pick.randint(1, 3) for role in axes])
    H = H.real if "reim" in axes else pick.choice([H, H.real, H.astype(np.complex64)])
    options |= {"axes": ",".join(axes), "convention": pick.choice(["Hx", "hHx"])}
    if pick.random() < 0.25:
        preset, count = pick.choice([("sionna", 7), ("sionna-rt", 6), ("deepmimo", 4)])
        H = samples(pick, [pick.randint(1, 3) for _ in range(count)])
        options |= {"axes": None, "convention": None, "preset": preset}
    beside = some(pick, noise_dbm=-92.0, sinr_target_db=-6.0)
    cell = np.empty(pick.choice([(1, 1), (1, 2), (2, 1)]), object)
    cell.fill(H)
    match pick.choice(["array", "list", "npy", "npz", "mat", "struct", "cell"]):
        case "array":
            source = H
        case "list":
            source = [H, 2 * H][: pick.randint(1, 2)]
        case "npy":
            np.save(source := "H.npy", H)
        case "npz":
            np.savez(source := "H.npz", H=H, **beside)
        case kind:
            value = {"mat": H, "struct": {"H": H}, "cell": cell}[kind]
            savemat(source := "H.mat", {"data": value} | beside)
            options |= some(pick, var="data.H" if kind == "struct" else "data")
    return held(cellbeam.import_channels(source, **options))


def outcome(kind, seed):
    """What it gave, or the text of its error."""
    try:
        return kind(Random(seed))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds, kinds = range(int(sys.argv[1])), (calls, problem_files, scenarios, positions, imports)
    found = {kind.__name__: [outcome(kind, seed) for seed in seeds] for kind in kinds}
    pickle.dump(found, sys.stdout.buffer)
