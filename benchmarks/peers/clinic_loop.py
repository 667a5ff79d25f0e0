"""A hundred replications of the clinic in a loop."""

import runpy
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    clinic = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "clinic.py"))["clinic"]
    print(f"={np.mean([clinic(np.random.default_rng(seed))['mean_wait'] for seed in range(100)])}")
