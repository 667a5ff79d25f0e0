"""A read-only folder is named as such."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support import COMMAND, HERE, Reply, quick, write

from orchestrator import load
from orchestrator.common.write_errors import cannot_write

pytestmark = pytest.mark.slow

MOUNT = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && cd "$PWD" && exec "$@"'


def with_read_only(folder, *arguments, **options):
    """Runs the command where the folder is mounted read-only, which binds root too."""
    Path(folder).mkdir(exist_ok=True)
    prefix = [
        "unshare",
        "--mount",
        *["--map-root-user"] * bool(os.geteuid()),
        "sh",
        "-c",
        MOUNT,
        os.path.abspath(folder),
    ]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("no private mounts here")
    done = subprocess.run([*prefix, *COMMAND, *arguments], capture_output=True, text=True, timeout=300, **options)
    return Reply(done.returncode, done.stdout, " ".join(done.stderr.split()))


@pytest.fixture(autouse=True)
def model_file(in_scratch_folder):
    write("m.py", "def model(rng):\n    return rng.random()")


@pytest.mark.parametrize(
    ("folder", "arguments"),
    [
        (".", ["run", "model=m.py:model"]),
        ("locked", ["run", "model=m.py:model", "output=locked/out"]),
        ("out", ["resume", "out", "replications=4"]),
    ],
)
def test_results_that_cannot_be_written(folder, arguments):
    quick("m.py:model", replications=2, output="out")
    reply = with_read_only(folder, *arguments, *HERE)
    assert reply.status == 2
    assert f"{os.path.abspath(folder)} is on a read-only file system" in reply.err
    assert "space" not in reply.err


def test_a_read_only_folder_is_exported_but_not_into_itself():
    quick("m.py:model", replications=2, output="out")
    assert with_read_only("out", "export", "out", "results.xlsx").status == 0
    reply = with_read_only("out", "export", "out", "out/results.xlsx")
    assert reply.status == 2 and "out is on a read-only file system" in reply.err


def test_a_read_only_mlflow_store_costs_a_warning():
    reply = with_read_only("results", "run", "model=m.py:model", "output=out", "workers=0", "report=false")
    assert reply.status == 0
    assert "results is on a read-only file system" in reply.err
    assert "tracking.uri" in reply.err
    assert len(load("out").replications)


def test_a_read_only_cache_costs_a_note():
    environment = {**os.environ, "ORCHESTRATOR_CACHE": "cache", "TMPDIR": os.getcwd()}
    reply = with_read_only("cache", "run", "experiment=pascal", "horizon=3", *HERE, env=environment)
    assert reply.status == 0
    assert reply.err.count("/cache is read-only") == 1


@pytest.mark.parametrize(("number", "advice"), [(errno.EACCES, "writable"), (errno.ENOSPC, "Free some space")])
def test_the_advice_fits_the_cause(number, advice):
    text = str(cannot_write(Path("out/file"), OSError(number, os.strerror(number))))
    assert advice in text
    assert ("space" in text) == (number == errno.ENOSPC)
