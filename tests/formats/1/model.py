import random

import numpy as np
import pandas as pd


def model(rng, seed, size: int = 1):
    x = size * rng.random() + seed % 7 + random.random() + np.random.random()
    return {"x": x, "series": rng.random(2), "table": pd.DataFrame({"y": rng.random(2)})}
