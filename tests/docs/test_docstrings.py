"""Every public name has an example that runs as it is pasted, and gives each array's shape."""

import doctest
import inspect
import re
from pkgutil import resolve_name

import pytest

from tests.helpers.deployed import free_base_port
from tests.helpers.public import MEMBERS
from tests.helpers.reference import ROOT
from tests.helpers.saved_arrays import cellbeam_here

NAMES = [name for name in MEMBERS if name != "cellbeam.__version__"]
ARRAY = re.compile(r"\b(ArrayLike|Floats|Complexes|Indices|Mask|ndarray)\b")
SHAPE = re.compile(r"\[[A-Z](, [A-Z\d])*\]")


def examples(name):
    return doctest.DocTestFinder().find(resolve_name(name), globs={})


def routines(name):
    """The function, or the class and its methods."""
    public = resolve_name(name)
    members = (getattr(public, member, None) for member in MEMBERS[name])
    return [public, *filter(callable, members)]


@pytest.mark.parametrize("name", NAMES)
def test_its_examples_run_with_only_their_own_imports(name, tmp_path, monkeypatch, request):
    if request.config.getoption("--no-processes") and "Network(" in resolve_name(name).__doc__:
        pytest.skip("it starts a process")  # doctest would take the usual skip for a failure
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.geteuid", lambda: 1000, raising=False)  # so no example gets netem
    assert ">>>" in resolve_name(name).__doc__
    if "cellbeam deploy pair --out net" in resolve_name(name).__doc__:
        port = free_base_port(3)
        assert cellbeam_here("deploy", "pair", "--out", "net", "--base-port", port).code == 0
    runner = doctest.DocTestRunner()
    for example in examples(name):
        runner.run(example)
    assert runner.tries > 0 == runner.failures


def test_the_example_of_the_version_runs():
    page = ROOT / "docs" / "api" / "cellbeam.rst"
    failed, tried = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert tried > 0 == failed


@pytest.mark.parametrize("name", NAMES)
def test_each_of_its_methods_is_in_an_example(name):
    code = "".join(step.source for example in examples(name) for step in example.examples)
    methods = [method.__name__ for method in routines(name)[1:]]
    assert [method for method in methods if f"{method}(" not in code] == []


def description(docstring, key):
    """Its item under Args or Attributes, which it may share with others."""
    item = re.search(rf"(?m)^    (?:\w+, )*{key}(?:, \w+)*: .*(?:\n        .*)*", docstring)
    return item[0] if item else ""


@pytest.mark.parametrize("name", NAMES)
def test_each_of_its_arrays_has_a_shape(name):
    public, said = resolve_name(name), {}
    of_class = "\n".join(inspect.getdoc(base) or "" for base in getattr(public, "__mro__", ()))
    for routine in routines(name):
        text = inspect.getdoc(routine).partition(">>>")[0]
        arguments = inspect.get_annotations(getattr(routine, "__init__", routine))
        for key, kind in (arguments | inspect.get_annotations(routine)).items():
            is_hidden = key.startswith("_") or key in ("more", "limit_arrays")  # `Problem`'s
            if ARRAY.search(str(kind)) and not is_hidden:
                item = description(text, key) or description(of_class, key)
                said[f"{routine.__name__}: {key}"] = text if key == "return" else item
    for member in MEMBERS[name]:
        getter = getattr(public, member, None)
        function = getattr(getter, "fget", None) or getattr(getter, "func", None)
        if function and ARRAY.search(str(function.__annotations__)):
            said[member] = function.__doc__
    assert [key for key, text in said.items() if not SHAPE.search(text)] == []
