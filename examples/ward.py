"""A hospital ward in SimPy. After a long warm-up a winter surge begins, and beds may be added. Times are in days.

`branch("extra_beds")` marks the decision. Under engine=clone, all that comes before it runs once.
"""

import numpy as np
import simpy


def ward(rng, branch, beds: int = 60, admissions: float = 12.0, warmup: float = 1800.0, surge: float = 120.0):
    env = simpy.Environment()
    free_beds, waits = simpy.Container(env, init=beds), []

    def patient(stay):
        arrived = env.now
        yield free_beds.get(1)
        if arrived >= warmup:
            waits.append(env.now - arrived)
        yield env.timeout(stay)
        free_beds.put(1)

    def arrivals():
        while True:
            yield env.timeout(rng.exponential(1 / (admissions * (1.25 if env.now >= warmup else 1))))
            env.process(patient(rng.lognormal(1.3, 0.6)))

    env.process(arrivals())
    env.run(warmup)
    if extra_beds := branch("extra_beds"):
        free_beds.put(extra_beds)
    env.run(warmup + surge)
    return {"mean_wait": np.mean(waits), "still_waiting": len(free_beds.get_queue)}
