"""Fixes Python's hash seed, on which the order of a set of strings depends, and so some models' results.

Python otherwise picks the seed anew for each process. It can only be set from outside, through the environment variable
in HASH_SEED.
"""

import os
import sys

HASH_SEED = {"PYTHONHASHSEED": "0"}


def is_hash_seed_fixed() -> bool:
    """Whether this process started with PYTHONHASHSEED=0. Any other fixed seed does not count."""
    return not sys.flags.hash_randomization


def restart_with_fixed_hash_seed() -> None:
    """Runs this command again in place of itself, since the seed is read as Python starts.

    It returns where that is needless, impossible (under `python -E`) or unwelcome (under a debugger or a profiler).
    """
    is_observed = sys.gettrace() is not None or sys.getprofile() is not None
    if is_hash_seed_fixed() or sys.flags.ignore_environment or is_observed or not sys.executable:
        return
    command, environment = [sys.executable, *sys.orig_argv[1:]], {**os.environ, **HASH_SEED}
    if os.name == "nt":  # There, `exec` would hand the prompt back while the command still runs.
        import signal
        import subprocess

        # Ctrl-C reaches both processes. `call` would kill the other while it saved its results.
        signal.signal(signal.SIGINT, lambda number, frame: None)
        raise SystemExit(subprocess.call(command, env=environment))
    os.execve(sys.executable, command, environment)
