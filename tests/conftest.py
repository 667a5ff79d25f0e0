import gc
import os

import psutil
import pytest


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    gc.set_threshold(50_000)  # as the command does
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base  # so that each model compiles once
    os.environ.setdefault("ORCHESTRATOR_CACHE", str(shared / "cache"))
    os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="", MLFLOW_DISABLE_AGENT_HINT="1")
    for name in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS"):
        os.environ.pop(name, None)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def new_processes():
    """Lists this process's descendants, less those that earlier tests left, such as the kept logging process."""
    earlier = set(psutil.Process().children(recursive=True))
    return lambda: [each for each in psutil.Process().children(recursive=True) if each not in earlier]


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""
    from support import Reply

    from orchestrator.cli import main

    def call(*arguments):
        capsys.readouterr()
        status = main([str(each) for each in arguments])
        return Reply(status, *capsys.readouterr())

    return call
