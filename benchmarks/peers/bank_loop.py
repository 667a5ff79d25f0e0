"""The README's bank sweep in a loop, on stock SimPy. It takes the number of replications, and finds bank.py here."""

import runpy
import sys

import numpy as np

if __name__ == "__main__":
    bank = runpy.run_path("bank.py")["bank"]
    for tellers in (2, 3, 4, 5):
        for gap in (0.9, 1.0):
            waits = [bank(np.random.default_rng(seed), tellers, gap)["wait"] for seed in range(int(sys.argv[1]))]
            print(np.mean(waits), np.std(waits, ddof=1))
