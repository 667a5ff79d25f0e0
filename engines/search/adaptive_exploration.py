"""The first stage of an adaptive search: Optuna's sampler looks over the whole space, in batches."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from engines.search.adaptive_samples import Samples
from engines.search.space import Position

BATCH = 8  # designs at least; it must not depend on the workers
MAX_BATCHES = 25
MAX_HISTORY = 200  # designs that the sampler is told of, which bounds its time
OPENING = 0.35  # the share of the designs that are spread evenly, before the sampler has a say
PATIENCE = 4  # Forbidden designs cost nothing, so up to this many times the planned batches are drawn.
REDRAWS = 20  # attempts to find a design that is new


def explore(samples: Samples, designs: int, first: int, keep: int) -> None:
    """Tries about `designs` new designs on `first` common replications each, and leaves `keep` of the budget.

    After each batch the contenders get twice or four times as many, so that a lucky design does not mislead the
    sampler for long.
    """
    simulator = samples.simulator
    batch = max(BATCH, designs // MAX_BATCHES)
    goal = len(samples.outputs) - len(simulator.forbidden) + designs
    for _ in range(PATIENCE * -(-designs // batch)):
        tried = len(samples.outputs) - len(simulator.forbidden)
        if (wanted := min(goal - tried, (simulator.left - keep) // first)) <= 0:
            break
        if samples.means():
            proposed = _proposals(samples, min(batch, wanted))
        else:
            proposed = _latin_hypercube(samples, min(max(batch, int(OPENING * designs)), wanted))
        if not (new := _made_new(samples, proposed)):
            break
        samples.extend(new, first, keep)
        if not simulator.problem.exact:
            samples.extend(samples.contenders(batch // 2), 2 * first, keep)
            samples.extend(samples.contenders(batch // 4), 4 * first, keep)
        samples.note(samples.ranked()[0])
    if samples.lift_ban():
        explore(samples, designs, first, keep)


def _latin_hypercube(samples: Samples, count: int) -> list[Position]:
    """Designs that fall, along each axis, one into each of `count` equal parts."""
    space, rng = samples.simulator.space, samples.simulator.problem.rng
    parts = np.array([rng.permutation(count) for _ in (*space.ranges, *space.choices)]).T
    return [space.at(point) for point in (parts + rng.random(parts.shape)) / count]


def _proposals(samples: Samples, count: int) -> list[Position]:
    """A batch from the tree-structured Parzen estimator (TPE).

    Estimates change as replications are added, and a study cannot be told of that, so each batch has a new study. TPE
    uses only the order of the values. It is told ranks, which also put infeasible and failed designs in their place.
    """
    import optuna

    space, rng = samples.simulator.space, samples.simulator.problem.rng
    axes: list[optuna.distributions.BaseDistribution] = [
        *(optuna.distributions.FloatDistribution(0, 1) for _ in space.ranges),
        *(optuna.distributions.CategoricalDistribution(range(len(each))) for each in space.choices.values()),
    ]
    distributions = {str(number): axis for number, axis in enumerate(axes)}
    ranked = samples.ranked()
    if len(ranked) > MAX_HISTORY:
        best = MAX_HISTORY // 4
        others = np.linspace(best, len(ranked) - 1, MAX_HISTORY - best).astype(int)
        ranked = ranked[:best] + [ranked[place] for place in others]
    ranks = {position: rank for rank, position in enumerate(ranked)}

    with _silence():
        sampler = optuna.samplers.TPESampler(
            seed=int(rng.integers(2**32)), n_startup_trials=1, multivariate=True, constant_liar=True
        )
        study = optuna.create_study(sampler=sampler)
        for position in filter(ranks.__contains__, samples.outputs):
            params = dict(zip(distributions, position, strict=True))
            study.add_trial(optuna.create_trial(params=params, distributions=distributions, value=ranks[position]))
        asked = [study.ask(distributions).params for _ in range(count)]
    return [space.snapped([params[name] for name in distributions]) for params in asked]


def _made_new(samples: Samples, proposed: list[Position]) -> list[Position]:
    """The proposals, with each that was tried before replaced by a new neighbour, or else by a new random design."""
    space, rng = samples.simulator.space, samples.simulator.problem.rng

    def candidates(position: Position) -> Iterator[Position]:
        yield position
        neighbours = space.neighbours(position)
        yield from (neighbours[place] for place in rng.permutation(len(neighbours)))
        yield from (space.at(rng.random(len(position))) for _ in range(REDRAWS))

    new: list[Position] = []
    for position in proposed:
        untried = (each for each in candidates(position) if each not in samples.outputs and each not in new)
        if (found := next(untried, None)) is not None:
            new.append(found)
    return new


@contextmanager
def _silence() -> Iterator[None]:
    """Keeps Optuna from logging, and then restores the level, as the user's program may use Optuna too."""
    import optuna

    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)
