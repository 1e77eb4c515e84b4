import shutil

import pytest

from tests.study.studies import TINY, cli


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """The tiny study's store, not to be changed, and the command that made it."""
    store = tmp_path_factory.mktemp("tiny") / "tiny.zarr"
    done = cli("run", TINY, "--store", store)
    assert done.returncode == 0, done.stderr
    return store, done


@pytest.fixture
def clean(first_run):
    return first_run[0]


@pytest.fixture
def store(clean, tmp_path):
    """A copy to change."""
    return shutil.copytree(clean, tmp_path / "copy.zarr")
