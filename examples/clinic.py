"""A walk-in clinic in SimPy: triage by a nurse, a consultation, and for some a test and a review.

Urgent patients see a doctor first. The others give up if they wait too long. Times are in minutes.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import simpy

BUSYNESS = (1.3, 1.4, 1.1, 0.9, 0.8, 0.8, 0.9, 0.8)  # arrivals by hour, relative to the mean
URGENT, ROUTINE = 0, 1


@dataclass
class Patient:
    arrived: float
    priority: int
    triage: float
    consultation: float
    test: float
    patience: float
    wait: float = 0.0
    gave_up: bool = False


def draw_patients(rng, arrivals, hours):
    """All needs are drawn up front, so every staffing level meets the very same patients."""
    times = []
    for hour in range(int(np.ceil(hours))):
        count = rng.poisson(arrivals * BUSYNESS[hour % len(BUSYNESS)])
        times += sorted(60 * (hour + rng.random(count)))
    return [
        Patient(
            arrived=time,
            priority=URGENT if rng.random() < 0.15 else ROUTINE,
            triage=rng.triangular(1, 2.5, 6),
            consultation=rng.lognormal(2.2, 0.5),
            test=rng.gamma(4, 5) * (rng.random() < 0.2),
            patience=rng.uniform(45, 150),
        )
        for time in times
        if time < 60 * hours
    ]


def visit(env, patient, nurses, doctors):
    yield env.timeout(patient.arrived)
    with nurses.request() as turn:
        yield turn
        yield env.timeout(patient.triage)
    with doctors.request(patient.priority) as turn:
        yield turn if patient.priority == URGENT else turn | env.timeout(patient.patience)
        patient.wait = env.now - patient.arrived - patient.triage
        if not turn.triggered:
            patient.gave_up = True
            return
        yield env.timeout(patient.consultation)
    if patient.test:
        yield env.timeout(patient.test)
        with doctors.request(URGENT) as turn:
            yield turn
            yield env.timeout(4)


def clinic(rng, doctors: int = 3, nurses: int = 1, arrivals: float = 15.0, hours: float = 8.0):
    env = simpy.Environment()
    desk, rooms = simpy.Resource(env, nurses), simpy.PriorityResource(env, doctors)
    patients = draw_patients(rng, arrivals, hours)
    visits = [env.process(visit(env, patient, desk, rooms)) for patient in patients]
    queue = []
    for hour in range(1, int(hours) + 1):
        env.run(60 * hour)
        queue.append(len(rooms.queue))
    env.run(env.all_of(visits))

    mean_wait = np.mean([patient.wait for patient in patients])
    gave_up = sum(patient.gave_up for patient in patients)
    return {
        "mean_wait": mean_wait,
        "gave_up": gave_up / len(patients),
        "cost": hours * (120 * doctors + 45 * nurses) + 0.5 * mean_wait * len(patients) + 150 * gave_up,
        "queue_by_hour": pd.Series(queue, index=range(1, len(queue) + 1), dtype=float),
        "patients": pd.DataFrame(
            [(each.arrived, each.wait, each.gave_up) for each in patients],
            columns=["arrived", "wait", "gave_up"],
        ),
    }
