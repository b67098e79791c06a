"""Every public name is documented, with an example that runs."""

import doctest
import inspect
from importlib import import_module

import pytest

from tests.helpers.deployed import free_base_port
from tests.helpers.saved_arrays import cellbeam_here

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(import_module, ("cellbeam", "testbed", "bsnode.api", "usernode.api"))
    for name in module.__all__
    if name != "__version__"
} | {"usernode.radio.Measurement": import_module("usernode.radio").Measurement}


@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_run_and_its_members_are_described(name, tmp_path, monkeypatch):
    public = PUBLIC[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.geteuid", lambda: 1000, raising=False)  # so no example gets netem
    assert (
        cellbeam_here("deploy", "pair", "--out", "net", "--base-port", free_base_port(3)).code == 0
    )
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public):
        runner.run(test)
    assert ">>>" in public.__doc__
    assert runner.tries > 0 == runner.failures
    for key, member in vars(public).items():
        if not key.startswith("_") and (callable(member) or isinstance(member, property)):
            assert inspect.getdoc(member), key
