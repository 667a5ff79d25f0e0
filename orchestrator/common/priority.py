"""Lets a helper process give way to the simulation, where there are too few cores for both."""

import os
from contextlib import suppress


def give_way(niceness: int) -> None:
    """Lowers this process's priority. At a niceness of 6 it still gets a fifth of a contested core.

    Linux weighs sessions against each other first, so this works only in the session of the command. A process that
    must not get the terminal's Ctrl-C therefore takes a process group of its own, and not a session.
    """
    if hasattr(os, "nice"):
        with suppress(OSError):
            os.nice(niceness)
