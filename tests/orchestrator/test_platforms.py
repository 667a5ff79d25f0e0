"""What can be checked of macOS, Windows and clusters without any of them, and without starting Ray."""

import io
import pickle
import re
import signal
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path, PureWindowsPath

import psutil
import pytest
from support import ROOT, wait_until, write

from engines.runtime.forks import describe_death
from orchestrator import ExperimentError
from orchestrator.common import processes
from orchestrator.common.processes import DETACHED
from orchestrator.execution.cpus import available_memory
from orchestrator.execution.ray import addresses, head, patches
from orchestrator.execution.ray.shipping import Shipment, inner_path
from orchestrator.execution.worker_setup import Setup
from orchestrator.loading.model_source import ModelSource


@pytest.mark.parametrize(
    ("path", "is_windows", "inner"),
    [
        ("/home/a b/m.py:model", False, "home/a b/m.py:model"),
        ("/home/back\\slash", False, "home/back\\slash"),
        ("C:\\Users\\é\\m.py:model", True, "C/Users/é/m.py:model"),
        ("d:/Users/é", True, "D/Users/é"),
        ("\\\\server\\share\\models", True, "SERVER_SHARE/models"),
    ],
)
def test_paths_inside_a_shipment(path, is_windows, inner):
    assert inner_path(path, is_windows) == inner


NODE = """
import pickle, sys
from pathlib import Path
setup, shipment = pickle.load(sys.stdin.buffer)
with setup.source.moved(shipment.unpack(Path.cwd())).loaded() as model:
    print(model.target())
"""


def test_a_model_from_a_windows_driver_loads_here_and_its_copy_goes():
    folder = PureWindowsPath("C:/Users/me/project")
    texts = {str(folder / "m.py"): b"import helper\ndef model(): return helper.X", str(folder / "helper.py"): b"X = 7"}
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for path, text in texts.items():
            archive.writestr(inner_path(path, True), text)
    setup = Setup(ModelSource(f"{folder / 'm.py'}:model", [folder], texts), str(folder), False, None, [])
    message = pickle.dumps((setup, Shipment(data.getvalue(), "shipment-0", True)))
    assert b"WindowsPath" not in message
    assert subprocess.check_output([sys.executable, "-c", NODE], input=message, timeout=100) == b"7\n"
    wait_until(lambda: not Path("shipment-0").exists(), seconds=30)


@pytest.mark.parametrize(
    ("platform", "preferred", "chosen"),
    [
        ("win32", "C:\\Users\\someone\\AppData\\Local\\Temp", "C:\\Users\\someone\\AppData\\Local\\Temp"),
        ("darwin", "/var/folders/zz/zyxvpxvq6csfxvn_n0000000000000/T", "/tmp"),
        ("linux", "/scratch/me", "/scratch/me"),
    ],
)
def test_the_folder_of_a_private_instance(platform, preferred, chosen):
    assert head.scratch_parent(preferred, platform) == chosen


def test_on_macos_a_native_thread_rules_out_a_fork():
    script = """
        import _thread, time
        from engines.runtime.forks import is_fork_safe
        print(is_fork_safe("darwin"))
        _thread.start_new_thread(time.sleep, (60,))
        print(is_fork_safe("darwin"), is_fork_safe("linux"))
    """
    command = [sys.executable, write("script.py", script)]
    found = subprocess.check_output(command, text=True, env={"OMP_NUM_THREADS": "1"}, timeout=100)
    assert found.split() == ["True", "False", "True"]


def test_a_crash_is_described_without_unix_signals(monkeypatch):
    monkeypatch.delattr(signal, "SIGALRM")
    assert describe_death(0, 0, 3, timeout=1.0).kind == "crash"


def test_a_reaper_ends_the_group_of_a_process_that_has_died():
    script = "import subprocess as s; print(s.Popen(['sleep', '100'], stdout=s.DEVNULL).pid, flush=True); input()"
    leader = subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, **DETACHED)
    orphan, known = psutil.Process(int(leader.stdout.readline())), psutil.Process(leader.pid)
    leader.communicate(b"\n")
    processes._end([known])
    wait_until(lambda: not orphan.is_running() or orphan.status() == psutil.STATUS_ZOMBIE, seconds=10)


def test_a_containers_memory_limit():
    write("cgroup/job/memory.max", "1000000")
    write("cgroup/job/step/memory.max", "max")
    assert available_memory(Path("cgroup"), write("membership", "0::/job/step")) == 1_000_000


@pytest.mark.parametrize(
    ("given", "is_same"),
    [
        ("127.0.0.1:6379", True),
        ("[::1]:6379", True),
        ("127.0.0.2:06379", True),
        ("ray://127.0.0.1:10001", True),
        ("127.0.0.1:6380", False),
        ("192.0.2.1:6379", False),
    ],
)
def test_spellings_of_one_head(given, is_same):
    assert addresses.is_same_head(given, "127.0.0.1:6379") is is_same


def test_auto_finds_what_ray_start_recorded(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    with pytest.raises(ExperimentError, match="found no Ray cluster"):
        addresses.head_address("auto")
    write("ray/ray_current_cluster", "127.0.0.1:6379\n")
    assert addresses.head_address("auto") == "127.0.0.1:6379"


def test_rays_private_interfaces_are_used_in_one_module():
    private = re.compile(r"\bray\._|from ray import _|unittest")
    files = [file for package in ("orchestrator", "engines") for file in (ROOT / package).rglob("*.py")]
    assert [file.name for file in files if private.search(file.read_text("utf-8"))] == ["patches.py"]
    assert patches.SUPPORTED in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
