"""A program that runs a Ray cluster on loopback, with a head of no CPUs. `test_elastic_cluster` gives it orders.

It prints the address, and then answers each line of its input, a JSON list of an order and its arguments, with a line
of JSON. With the argument `autoscaling`, Ray's autoscaler adds up to two nodes through its fake provider. Ray's own
`AutoscalingCluster` is of no use here, since it runs `ray stop`, which ends every Ray process on the machine.
"""

import json
import os
import shutil
import socket
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import ray
from ray._private.node import Node
from ray._private.state import actors
from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID
from ray.cluster_utils import Cluster
from ray.core.generated.autoscaler_pb2 import DRAIN_NODE_REASON_PREEMPTION

QUICK_HEALTH = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500, "health_check_failure_threshold": 4}


def autoscaling_options(scratch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    worker = {"CPU": 1, "object_store_memory": 100 * 2**20}
    config = {
        "cluster_name": "elastic",
        "max_workers": 2,
        "idle_timeout_minutes": 0.05,
        "provider": {
            "type": "fake_multinode",
            "gcs_address": f"127.0.0.1:{port}",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": {"resources": worker, "node_config": {}, "min_workers": 0, "max_workers": 2},
        },
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        "worker_setup_commands": [],
        "worker_start_ray_commands": [],
    }
    path = Path(scratch, "autoscaling.json")
    path.write_text(json.dumps(config))
    os.environ.update(RAY_FAKE_CLUSTER="1", AUTOSCALER_UPDATE_INTERVAL_S="1", RAY_enable_autoscaler_v2="0")
    return {
        "gcs_server_port": port,
        "autoscaling_config": str(path),
        "env_vars": {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD_NODE_ID},
    }


def kill(processes):
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


class Orders:
    def __init__(self, cluster):
        self.cluster = cluster

    def add(self, cpus, environment=None):
        self.cluster.add_node(num_cpus=cpus, env_vars=environment)

    def drain(self):
        """Gives notice, as a cloud does before it takes a spot machine back."""
        deadline_ms = int(1000 * (time.time() + 1))
        for node in self.cluster.worker_nodes:
            client = node.get_gcs_client()
            assert client.drain_node(node.node_id, DRAIN_NODE_REASON_PREEMPTION, "spot", deadline_ms)[0]

    def remove(self):
        """Kills every process of every worker node, without notice."""
        for node in list(self.cluster.worker_nodes):
            raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
            kill([raylet, *raylet.children(recursive=True)])
            self.cluster.remove_node(node, allow_graceful=False)

    def cpus(self):
        return ray.cluster_resources().get("CPU", 0)

    def actors(self):
        """The states of the actors that live or wait for a CPU."""
        return sorted(actor["State"] for actor in actors().values() if actor["State"] != "DEAD")


def main():
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Ray prints its notices on standard output.
    os.environ["RAY_TMPDIR"] = scratch = tempfile.mkdtemp(dir="/tmp")
    Node.start_api_server = lambda *_, **__: None  # It would probe cloud metadata addresses.
    options = autoscaling_options(scratch) if "autoscaling" in sys.argv else {"_system_config": QUICK_HEALTH}
    try:
        cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, **options})
        ray.init(address=cluster.address, log_to_driver=False)
        print(cluster.address, file=replies, flush=True)
        for line in sys.stdin:
            name, *arguments = json.loads(line)
            print(json.dumps(getattr(Orders(cluster), name)(*arguments)), file=replies, flush=True)
    finally:
        kill(psutil.Process().children(recursive=True))
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # Ray would try to say goodbye to its head.


if __name__ == "__main__":
    main()
