"""The KubeRay and Slurm examples, on real Ray but without Kubernetes or Slurm.

These clusters are not started by the product, so Ray would try to reach outside hosts. Each runs in a network namespace
that has only loopback, and in a process namespace that takes all its processes with it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from support import ROOT, assert_same, quick, write

from orchestrator import load

EXAMPLES = ROOT / "examples"
JOB = yaml.safe_load((EXAMPLES / "kuberay.yaml").read_text())["spec"]
NAMESPACES = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
DASHBOARD = "http://127.0.0.1:8265"

# Starts a head with so many CPUs and one other node, and then runs a script as KubeRay's submitter does.
CLUSTER = """
import subprocess, sys
from ray.cluster_utils import Cluster
head_cpus, script = sys.argv[1:]
head = {"num_cpus": int(head_cpus), "include_dashboard": True, "dashboard_port": 8265}
cluster = Cluster(initialize_head=True, head_node_args=head)
cluster.add_node(num_cpus=1)
sys.exit(subprocess.run(["bash", "-ce", "--", script]).returncode)
"""
NODE_MODEL = """
import json, os, pathlib, ray
def model(rng):
    if ray.is_initialized():
        folder = pathlib.Path(ray.get_runtime_context().get_temp_dir()).parent
        seen = {"folder": str(folder), "mode": folder.stat().st_mode & 0o777, **ray.cluster_resources()}
        pathlib.Path(os.environ["NODE_NOTE"]).write_text(json.dumps(seen))
    return rng.random()
"""


@pytest.fixture
def isolated(tmp_path):
    """Runs a command that can reach no other host, with these environment variables added."""
    prefix = [*NAMESPACES, "bash", "-ce", 'ip link set lo up; "$@"; exit', "--"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs unshare, ip and user namespaces")
    write("home/ray_bootstrap_config.yaml", "{}")  # With this file, Ray does not ask for cloud metadata.

    def run(command, **variables):
        with tempfile.TemporaryDirectory(dir="/tmp") as scratch:  # short enough for Ray's sockets
            environment = {
                **os.environ,
                "HOME": str(tmp_path / "home"),
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
                "RAY_TMPDIR": scratch,
                "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
                "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
                "RAY_USAGE_STATS_ENABLED": "0",
                "RAY_USAGE_STATS_REPORT_URL": "disabled:",
                **variables,
            }
            return subprocess.run([*prefix, *command], env=environment, capture_output=True, text=True, timeout=300)

    return run


def test_the_kuberay_example_names_the_tested_version_of_ray():
    assert f"ray=={JOB['rayClusterSpec']['rayVersion']}" in (ROOT / "constraints.txt").read_text().splitlines()


@pytest.mark.slow
def test_the_kuberay_entrypoint_runs_through_the_jobs_api(isolated, tmp_path):
    pytest.importorskip("aiohttp_cors", reason="needs the cluster extra")
    cluster = JOB["rayClusterSpec"]
    head = cluster["headGroupSpec"]
    (container,) = head["template"]["spec"]["containers"]
    (mount,) = container["volumeMounts"]
    write("study/clinic.py", (EXAMPLES / "clinic.py").read_text())
    write("study/staffing.yaml", (EXAMPLES / "staffing.yaml").read_text() + "tracking: false\nreport: false\n")
    entrypoint = JOB["entrypoint"].replace(mount["mountPath"], str(tmp_path / "study"))

    # KubeRay pastes the entrypoint in unquoted: see BuildJobSubmitCommand in its source.
    submitter = f"""
        RAY_AUTH_TOKEN=wrong ray job list --address {DASHBOARD} >stranger.txt 2>&1 || true
        ray job submit --address {DASHBOARD} --no-wait --submission-id staffing -- {entrypoint} ;
        ray job logs --address {DASHBOARD} --follow staffing
    """
    done = isolated(
        [sys.executable, "-c", CLUSTER, head["rayStartParams"]["num-cpus"], submitter],
        RAY_AUTH_MODE=cluster["authOptions"]["mode"],
        RAY_AUTH_TOKEN=os.urandom(16).hex(),
        **{each["name"]: each["value"] for each in container["env"]},
    )

    assert (done.returncode, "Job 'staffing' succeeded" in done.stdout) == (0, True), done.stdout + done.stderr
    assert "Authentication failed" in Path("stranger.txt").read_text()
    assert_same(load("study/results/cluster"), quick("study/staffing.yaml"))


@pytest.mark.slow
def test_the_slurm_script_keeps_to_its_allocation_and_removes_its_folder(isolated, tmp_path):
    write("m.py", NODE_MODEL)
    note = tmp_path / "node.json"
    arguments = ["model=m.py:model", "replications=2", "tracking=false", "report=false"]
    done = isolated(
        ["bash", EXAMPLES / "slurm.sh", *arguments],
        NODE_NOTE=str(note),
        SLURM_JOB_ID="7",
        SLURM_JOB_NUM_NODES="1",
        SLURM_CPUS_PER_TASK="1",
        SLURM_MEM_PER_CPU="2048",
        SLURMD_NODENAME="first",
    )

    assert done.returncode == 0, done.stdout + done.stderr
    assert len(load("results/slurm-7").replications) == 2
    seen = json.loads(note.read_text())
    assert (seen["CPU"], seen["memory"], seen["object_store_memory"]) == (1, 1536 * 2**20, 512 * 2**20)
    assert (seen["mode"], Path(seen["folder"]).exists()) == (0o700, False)
