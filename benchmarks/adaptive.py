"""The true regret of `search=adaptive`, plain Optuna and random search, at equal budgets of replications.

The peers give each trial a fixed number of replications of its own, and pick the best mean. Each gets its best of three
such numbers on each problem, in hindsight. They search with the whole budget, while `adaptive` keeps some back for the
fresh estimate of its picks. Under a constraint, a pick that truly breaks it has infinite regret, so the peers too are
guided by, and pick by, the upper confidence bound of its mean.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from benchmarks.known_optima import CASES, Case, Values
from benchmarks.measure import Figure, benchmark, require
from engines.search.adaptive import adaptive
from engines.search.problem import Problem

BUDGET = 2000
SEEDS = range(20)
PER_TRIAL = (10, 25, 50)
FRESH_ESTIMATE = 10  # replications of each pick
CONFIDENCE = 0.95
BLOCK = 64  # replications whose random numbers are drawn together


class Simulator:
    """Runs a case for one seed, as the orchestrator would, and counts the replications."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        self.designs: list[Values] = []
        self.spent = 0
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._block = cache(lambda *key: np.random.default_rng([seed, *key]).random((BLOCK, case.draws)))

    def add(self, designs: list[Values]) -> list[int]:
        for values in designs:
            if self._numbers.setdefault(tuple(values.values()), len(self.designs)) == len(self.designs):
                self.designs.append(values)
        return [self._numbers[tuple(values.values())] for values in designs]

    def outputs(self, design: int, replications: range) -> np.ndarray:
        stream = design if self.case.is_independent else 0
        blocks = range(replications.start // BLOCK, (replications.stop - 1) // BLOCK + 1)
        uniforms = np.vstack([self._block(stream, block) for block in blocks])[replications.start % BLOCK :]
        return self.case.simulate(self.designs[design], uniforms[: len(replications)])

    def costs(self, designs: Sequence[int], replications: range) -> np.ndarray:
        self.spent += len(designs) * len(replications)
        return np.array([self.outputs(design, replications)[0] for design in designs])

    def slacks(self, designs: Sequence[int], replications: range) -> np.ndarray:
        return np.array([self.outputs(design, replications)[1:] for design in designs])


def by_adaptive(case: Case, seed: int) -> Values:
    simulator = Simulator(case, seed)
    problem = Problem(
        0,
        simulator.costs,
        np.random.default_rng(seed),
        slacks=simulator.slacks if case.is_constrained else None,
        confidence=CONFIDENCE,
        space=case.space,
        add=simulator.add,
        fresh=FRESH_ESTIMATE,
    )
    found = adaptive(problem, BUDGET)
    require(simulator.spent + FRESH_ESTIMATE * len(found.picks) <= BUDGET, "adaptive exceeded its budget")
    return simulator.designs[found.picks[0]]


def _trial(simulator: Simulator, values: Values, number: int, count: int) -> tuple[float, float]:
    """By how much a trial may break the constraint, and its mean cost. The least pair is the best."""
    (design,) = simulator.add([values])
    costs, *slacks = simulator.outputs(design, range(number * count, (number + 1) * count))
    margin = special.stdtrit(count - 1, CONFIDENCE) / np.sqrt(count)
    return sum(max(slack.mean() + margin * slack.std(ddof=1), 0.0) for slack in slacks), costs.mean()


def by_optuna(case: Case, seed: int, count: int) -> Values:
    """Optuna's default sampler, one trial at a time."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    simulator, tried = Simulator(case, seed), []
    for number in range(BUDGET // count):
        trial, values = study.ask(), {}
        for name, each in case.space.ranges.items():
            suggest = trial.suggest_int if each.integer else trial.suggest_float
            values[name] = suggest(name, each.low, each.high, log=each.log)
        for name, choices in case.space.choices.items():
            values[name] = trial.suggest_categorical(name, choices)
        excess, cost = _trial(simulator, values, number, count)
        if case.is_constrained:
            trial.set_constraint("limit", excess)
        study.tell(trial, cost)
        tried.append((excess, cost, number, values))
    return min(tried)[-1]


def by_random_search(case: Case, seed: int, count: int) -> Values:
    simulator, space = Simulator(case, seed), case.space
    points = np.random.default_rng(seed).random((BUDGET // count, len(space.ranges) + len(space.choices)))
    designs = [space.values(space.at(point)) for point in points]
    return min((_trial(simulator, values, number, count), number, values) for number, values in enumerate(designs))[-1]


def regrets(case: Case, method: Callable[..., Values], *options: int, seeds: Sequence[int] = SEEDS) -> np.ndarray:
    """For each seed, how much more the pick truly costs than the optimum."""
    truths = np.array([case.truth(method(case, seed, *options)) for seed in seeds])
    is_feasible = (truths[:, 1:] <= 0).all(axis=1)
    found = np.where(is_feasible, truths[:, 0] - case.optimum(), np.inf).round(9)
    require((found >= 0).all(), f"a pick beat the optimum of {case.name}")
    return found


def _described(found: np.ndarray) -> str:
    text = f"{np.median(found):.3g} (optimal {(found == 0).sum()}, worst {found[np.isfinite(found)].max(initial=0):.3g}"
    return f"{text}, infeasible {np.isinf(found).sum()})" if np.isinf(found).any() else f"{text})"


@benchmark
def regret() -> Iterator[Figure]:
    for case in CASES:
        ours = regrets(case, by_adaptive)
        for name, method, target in (("Optuna", by_optuna, "<= 0.5"), ("random search", by_random_search, "< 1")):
            tried = {count: regrets(case, method, count) for count in PER_TRIAL}
            count = min(tried, key=lambda each: np.median(tried[each]))
            own, peer = np.median(ours), np.median(tried[count])
            # Two medians of zero are a tie, and no win.
            ratio = 1.0 if own == peer else own / peer if peer else np.inf
            detail = f"{_described(ours)} against {_described(tried[count])} at {count} a trial"
            yield Figure(f"{case.name}: median regret / {name}'s", ratio, target, detail)
