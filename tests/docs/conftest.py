import pytest

from tests.docs.building import build
from tests.helpers.reference import ROOT


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    done = build(ROOT, folder := tmp_path_factory.mktemp("site"))
    assert done.returncode == 0, done.stderr
    return folder
