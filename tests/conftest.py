import gc
import os
import uuid
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from rulnet.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Tests run side by side, and their tensors are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


def pytest_collection_finish():
    """All that was imported lives to the end, so the garbage collector need not go through it again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """Fixtures that outlive a test must not touch the user's own cache either."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RULNET_CACHE", str(folder))
        yield folder


@pytest.fixture(autouse=True)
def own_cache(shared_cache, monkeypatch):
    """The cache of this test alone, which is made when it is first written to."""
    folder = shared_cache / uuid.uuid4().hex
    monkeypatch.setenv("RULNET_CACHE", str(folder))
    return folder


@pytest.fixture(scope="session")
def real_data():
    """The folder of public tables."""
    folder = os.environ.get("RULNET_DATA")
    if not folder or not (Path(folder) / "nasa.csv").exists():
        pytest.skip("set RULNET_DATA to the folder of public tables")
    return Path(folder)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `rulnet WORDS...` in an empty folder. Returns standard output, or standard error if it `fails`."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=False):
        capsys.readouterr()
        code = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert bool(code) == fails, printed.err
        assert "Traceback" not in printed.err
        run.err = printed.err
        return printed.err if fails else printed.out

    return run


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
