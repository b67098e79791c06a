import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cellbeam.errors import InputError
from cellbeam.files.problems import write_npz
from cellbeam.loading import load, load_scenario
from cellbeam.problem import Problem
from tests.helpers.networks import contents
from tests.helpers.reference import shared_file

ARRAYS = {
    "R": np.arange(1, 7).reshape(2, 3, 1, 1) * np.array([[2, 1j], [-1j, 2]]),
    "serving_bs": [0, 1, 1],
    "sinr_target_db": -3,
    "noise_w": [1, 2, 3],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "network.npz"


def refusal(path):
    with pytest.raises(InputError) as caught:
        load(path)
    name, _, cause = str(caught.value).partition(": ")
    assert name == str(path)
    return cause


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_plain_file_loads_beside_unrelated_arrays(path, save):
    save(path, **ARRAYS, H=np.ones(3), power_w=1, notes=np.array({"never": "unpickled"}))
    scenario = load_scenario(path)
    assert_array_equal(scenario.problem.R, ARRAYS["R"])
    assert scenario.problem.serving_bs.tolist() == [0, 1, 1]
    assert scenario.problem.sinr_target_db.tolist() == [-3] * 3
    assert scenario.problem.noise_w.tolist() == [1, 2, 3]
    assert scenario.problem.max_power_w is None
    assert scenario.model is None
    assert not scenario.settings.model_fields_set


@pytest.mark.parametrize("name", ["network.npz", "NETWORK.NPZ", "no-suffix"])
def test_written_problem_reads_back_exactly(tmp_path, name):
    problem = Problem(
        **ARRAYS,
        max_power_w=[np.inf, 2],
        user_names=["007", "café", "東京"],
        bs_positions_m=np.eye(2),
        user_positions_m=np.eye(3, 2),
    )
    write_npz(problem, tmp_path / name)
    np.testing.assert_equal(contents(load(tmp_path / name)), contents(problem))


def test_unwritable_path_is_named(tmp_path):
    with pytest.raises(InputError, match=r"out\.npz: no such file or directory"):
        write_npz(Problem(**ARRAYS), tmp_path / "absent" / "out.npz")


def test_names_may_be_utf8_bytes(path):
    np.savez(path, **ARRAYS, user_names=[b"a", b"b", "é".encode()])
    assert load(path).user_names == ("a", "b", "é")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"R": None}, "the array R is missing; the file holds serving_bs, sinr_target_db, noise_w"),
        ({"noise_w": None, "noise": 1}, "the array noise_w is missing; is noise meant to be it?"),
        ({"max_power": 1}, "unknown array max_power; did you mean max_power_w?"),
        ({"Pmax_dBm": 1}, "did you mean max_power_dbm?"),
        ({"noise_dbm": -90}, "holds both noise_w and noise_dbm"),
        ({"mx_power_w": 1}, "did you mean max_power_w?"),
        ({"Pmax": 1}, "did you mean max_power_w?"),
        ({"usernames": ["a", "b", "c"]}, "did you mean user_names?"),
        ({"format_version": 5, "R": None}, "format_version is 5, but this Cellbeam reads up to 4"),
        ({"format_version": "one"}, "format_version must be one number"),
        ({"noise_w": np.array([1, 2, 3], dtype=object)}, "noise_w holds pickled Python objects"),
        ({"user_names": [0.5, 1.5, 2.5]}, "user_names must be a list of strings"),
        ({"user_names": [b"a", b"b", b"\xe9"]}, "user_names holds bytes that are not UTF-8"),
        ({"serving_bs": [1, 2, 2]}, "serving_bs[1] is 2"),
    ],
)
def test_bad_arrays_are_named(path, changes, cause):
    np.savez(path, **{key: value for key, value in (ARRAYS | changes).items() if value is not None})
    assert cause in refusal(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"R = 1", "is not an .npz archive"),
        (b"\x93NUMPY\x01\x00", "is damaged or cut short"),
        (b"# Created by Octave 9.2.0", "is in Octave's own format"),
        (b"\x80\x04\x95", "looks like a pickle"),
        (b"PK\x03\x04", "is damaged or cut short"),
    ],
)
def test_other_content_is_recognised(path, content, cause):
    path.write_bytes(content)
    assert refusal(path).startswith(cause)


def test_a_lone_array_is_sent_to_import(tmp_path):
    np.save(tmp_path / "R.npy", ARRAYS["R"])
    assert refusal(tmp_path / "R.npy").startswith("holds a single array; cellbeam import")


def test_missing_file_and_directory(path):
    assert refusal(path) == "no such file"
    path.mkdir()
    assert refusal(path) == "is a directory, not a file"


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_damaged_byte_is_refused_or_harmless(path, save):
    save(path, **ARRAYS)
    intact, expected = path.read_bytes(), contents(load(path))
    rng = np.random.default_rng(0)
    for position in range(0, len(intact), 5):
        damaged = bytearray(intact)
        damaged[position] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(contents(load(path)), expected)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")


@pytest.mark.parametrize(
    ("key", "shape", "cause"),
    [
        ("R", (1000, 8000, 64, 64), "R would take 488.3 GiB"),
        ("R", (10**12,), "it must be [M, U, N, N]"),
        ("noise_w", (10**9,), "past its limit of 16 MiB"),
    ],
)
def test_a_huge_array_is_refused_from_its_header(path, key, shape, cause):
    np.savez(path, **{other: value for other, value in ARRAYS.items() if other != key})
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{key}.npy", header.getvalue())
    assert cause in refusal(path)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bad-nan", "R[1, 4] (BS 1 to user 4) contains NaN"),
        ("bad-not-hermitian", "R[2, 7] (BS 2 to user 7) is not Hermitian"),
        ("bad-not-psd", "R[0, 1] (BS 0 to user 1) is not positive semidefinite"),
        ("bad-no-own-link", "user 10 has no link to its serving BS"),
    ],
)
def test_bad_reference_files_name_the_link(name, cause):
    assert refusal(shared_file(f"files/{name}.npz")).startswith(cause)


def test_single_precision_reference_file_loads():
    path = shared_file("files/single-precision.npz")
    with np.load(path) as stored:
        R = stored["R"]
    assert np.abs(load(path).R - R).max() < 1e-6 * np.abs(R).max()
