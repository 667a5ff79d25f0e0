"""Drawing in a fork of the command."""

import subprocess
import sys

import pytest
from support import quick, write

SCRIPT = """
import os, sys
from pathlib import Path
import psutil
from orchestrator.report.plotter import Plotter, allow_fork
from orchestrator.store.folder import Folder
from orchestrator.summary.estimates import current_summary

allow_fork()
sound, killed = Plotter(), Plotter()
os.kill(killed._process_id, 9)
folder = Folder("out")
drawn = []
for plotter in (sound, killed):
    plotter.begin(Path("out"))
    drawn.append(plotter.pictures(folder, current_summary(folder)))
    plotter.close()
    print("matplotlib" in sys.modules)
print(drawn[0] == drawn[1], *(picture.name for picture in drawn[0].drawn), psutil.Process().children())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere the driver always draws.")
def test_the_fork_draws_the_same_pictures_and_its_death_costs_none():
    write("m.py", "def model(rng, size: int = 1):\n    return {'x': size * rng.random()}\n")
    quick("m.py:model", grid={"size": [1, 2, 3]}, replications=20, output="out")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120)
    assert (done.stdout.splitlines(), done.stderr) == (["False", "True", "True outputs distributions []"], "")
