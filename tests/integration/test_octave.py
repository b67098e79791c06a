"""The manual's MATLAB lines, and each kind of variable, under Octave itself."""

import re
import shlex
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cellbeam.files.arrays import open_arrays
from cellbeam.files.variables import Unreadable, Variable
from tests.helpers.commands import cellbeam
from tests.helpers.reference import ROOT
from tests.helpers.saved_arrays import save_v7, textbook_arrays
from tests.integration.tools import require_programs

pytestmark = pytest.mark.testbed

FORMATS = ["-text", "-hdf5", "-v7"]
KINDS = r"""
a = reshape(1:24, 2, 3, 4) + 0.5i; b = [1 2 3; 4 Inf -Inf]; c = single(b); d = int16([1 2; 3 4]);
e = 1:2:9; f = pi; g = 2 - 3i; h = []; k = [0.1 NaN]; m = uint8(7); wide = ones(1, 1, 3);
names = {'café', sprintf('two\nlines'), ''}; rows = ['ab '; 'cde'];
grid = num2cell(reshape(1:10, 5, 2)); many = num2cell(1:101); nine = num2cell(1:9);
s.inner.H = a; s.cells = {b, {f}}; t(1).x = 1; t(2).x = {b}; sp = sparse(b); z = 5;
[~, order] = sort([3 1 2]); picked = {find([0 1 1]), b, a}; s.picked = find([1 0 1]); s.last = b;
bare = struct([]); records = struct('a', {}); s.none = records;
"""


def octave(script, folder):
    require_programs("octave")
    done = subprocess.run(
        ["octave", "--no-gui", "--norc", "--quiet", "--eval", script],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("option", FORMATS)
def test_the_manuals_lines_from_save_to_the_sinrs(option, tmp_path):
    page = (ROOT / "docs" / "channels.md").read_text(encoding="utf-8")
    section = page[page.index("## From MATLAB") : page.index("## `cellbeam import")]
    saving, commands, checking = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    save_v7(tmp_path / "workspace.mat", textbook_arrays())
    octave(f"load workspace.mat; save_default_options('{option}');\n{saving}", tmp_path)
    for line in commands.splitlines():
        assert cellbeam(*shlex.split(line)[1:], cwd=tmp_path).returncode == 0
    printed = octave(f"load workspace.mat;\n{checking}\nprintf('| %.9f', sinr_db)", tmp_path)
    assert [float(word) for word in printed.split("|")[1:]] == pytest.approx([-6] * 6, abs=1e-6)


@pytest.mark.parametrize("option", FORMATS[:2])
def test_each_kind_of_variable_reads_as_from_a_v7_file(option, tmp_path):
    extra = "fn = @(x) x + z; dg = 2 * eye(3); global gl; gl = 4;" if option == "-text" else ""
    octave(f"{KINDS} save -v7 v7.mat\n{extra} save {option} own.mat", tmp_path)
    with open_arrays(tmp_path / "v7.mat") as v7, open_arrays(tmp_path / "own.mat") as own:
        expected, found = v7.all_entries(), own.all_entries()
        assert found.keys() - expected.keys() == ({"fn", "dg", "gl"} if extra else set())
        for name, entry in expected.items():
            assert type(found[name]) is type(entry), name
            if isinstance(entry, Variable) and entry.is_numeric and entry.size:
                assert found[name].shape == entry.shape, name
                assert_array_equal(found[name].read(), entry.read(), name)
        assert found["grid"].shape == (5, 2)
        assert [*found["names{1}"].read(), *found["names{2}"].read()] == ["café", "two\nlines"]
        assert found["rows"].read().tolist() == ["ab", "cde"]
        if extra:
            assert isinstance(found["fn"], Unreadable)
            assert_array_equal(found["dg"].read(), 2 * np.eye(3))
