"""A worker as a Ray actor."""

import os
import pickle
import socket
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from orchestrator.config.packaged import PRODUCT
from orchestrator.errors import ExperimentError
from orchestrator.execution.ray.shipping import Shipment
from orchestrator.execution.shards import Outcome, with_encoded_tables
from orchestrator.execution.worker_setup import Setup, load_worker


class Actor:
    """Loads the model in `start`, and then passes the driver's calls on to a `Worker`."""

    def node_id(self) -> str:
        """Is asked before `start`, so that the driver knows the node of an actor that dies while loading the model."""
        import ray

        return ray.get_runtime_context().get_node_id()

    def start(self, setup: Setup, shipment: Shipment | None, drivers_version: str) -> tuple[str, str, str, str | None]:
        """Loads the model, from the driver's own files if there is no shipment.

        Returns the folder of its crash recorder, its node's id and name, and why it cannot work if it cannot.
        """
        import ray

        from orchestrator.execution.ray.group import GroupMember

        os.environ.setdefault("NUMBA_NUM_THREADS", "1")
        # Under Ray's own folder for this session, so that it goes when that does.
        context = ray.get_runtime_context()
        scratch = Path(context.get_temp_dir(), context.get_session_name(), "orchestrator")
        scratch.mkdir(mode=0o700, exist_ok=True)
        folder = Path(tempfile.mkdtemp(dir=scratch))
        place = str(folder), context.get_node_id(), socket.gethostname()
        if version(PRODUCT) != drivers_version:
            return *place, f"It has {PRODUCT} {version(PRODUCT)}. Install {drivers_version} on every node."
        if shipment:
            relocate = shipment.unpack(scratch)
            setup = setup._replace(source=setup.source.moved(relocate), start_folder=relocate(setup.start_folder))
        try:
            self.worker = load_worker(setup, folder)
        except ExperimentError as error:
            return *place, str(error)
        self.member = GroupMember(self.worker)
        return *place, None

    def call(self, method: str, arguments: bytes) -> Any:
        """The arguments come pickled, since they may hold objects of the model's own classes."""
        reply = getattr(self.worker, method)(*pickle.loads(arguments))
        return with_encoded_tables(reply) if isinstance(reply, Outcome) else reply

    def member_call(self, method: str, *arguments: Any) -> Any:
        """The arguments are not pickled by us, so that Ray can pass other members' results straight in."""
        return getattr(self.member, method)(*arguments)
