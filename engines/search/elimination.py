"""Selection with a guarantee: designs are replicated together, and dropped as they fall behind the leader."""

import numpy as np

from engines.analysis.evidence import NEVER_VARIED, SOME_SKEW, is_asymmetric
from engines.analysis.stopping import CONSTANT_AFTER, RARE_AFTER
from engines.search import bernoulli
from engines.search.doubts import Doubt, doubts_about_lead, without_probability
from engines.search.problem import Found, Problem, Step

NOT_REACHED = "not reached"  # a flag
MAX_WAIT = 20_000  # replications, for rare or skewed values to become evidence


def _behind(samples: np.ndarray, leader: int, risk: float, zone: float) -> np.ndarray:
    """The designs that have left Kim and Nelson's triangular region, with variances from all replications so far.

    The constant is Paulson's, which unlike theirs holds when the region is checked only now and then.
    """
    stage = samples.shape[1]
    differences = samples - samples[leader]
    h_squared = (stage - 1) * (risk ** (-2 / (stage - 1)) - 1)
    slack = h_squared * differences.var(axis=1, ddof=1) / (2 * zone) - zone * stage / 2
    return (slack <= 0) | (differences.sum(axis=1) > slack)


def _is_early_for_skew(samples: np.ndarray) -> bool:
    """Whether a design's skew asks for more replications, by Cochran's rule.

    The design that looks best early on is often one whose long tail has not shown yet, so the others' tails count too.
    """
    stage = samples.shape[1]
    centred = samples - samples.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        skew = ((centred / centred.std(axis=1, keepdims=True)) ** 3).mean(axis=1)
    is_skewed = is_asymmetric(skew, np.array(stage)) & (abs(skew) > SOME_SKEW * np.sqrt(stage))
    return stage < CONSTANT_AFTER and bool(is_skewed.any())


def _is_worth_waiting(doubt: Doubt | None, samples: np.ndarray) -> bool:
    """Whether more replications may clear a doubt. Equal values get longer where there are signs of rare events."""
    if doubt is None:
        return False
    if doubt.flag != NEVER_VARIED:
        return doubt.n < MAX_WAIT
    if doubt.n < CONSTANT_AFTER:
        return True
    zeros = (samples == 0).mean(axis=1)
    return doubt.n < RARE_AFTER and bool((zeros == 1).all() or ((zeros > 0.5) & (zeros < 1)).any())


def eliminate(
    problem: Problem,
    designs: np.ndarray,
    opening: np.ndarray,
    probability: float,
    zone: float,
    most: int,
    may_be_zero_one: bool = True,
) -> Found:
    """Kim and Nelson's sequential selection: with `probability`, the pick is the best or within `zone` of it.

    `opening` has the first costs of `designs`. Each stage drops the designs that are clearly behind the leader, with
    the error rate shared among the rivals, and replicates the rest further, up to `most` replications each. Costs that
    are 0 or 1 are tested by betting instead. A design whose sample is in doubt is kept for a while; a doubt that
    outlasts the wait costs the guarantee, not the pick.
    """
    alive, samples = designs, opening
    risk = (1 - probability) / (len(designs) - 1)
    steps: list[Step] = []
    dropped: dict[int, tuple[float, int]] = {}  # for each design, its mean and its replications when it left
    overruled: Doubt | None = None  # the first doubt in spite of which a design was dropped
    was_zero_one = False
    while True:
        stage = samples.shape[1]
        means = samples.mean(axis=1)
        leader = int(means.argmin())
        rows = list(samples)
        if was_zero_one and not np.isin(abs(samples), (0, 1)).all():
            # It is a count after all, so the designs dropped so far were judged by the wrong test.
            return eliminate(problem, designs, opening, probability, zone, most, may_be_zero_one=False)
        was_zero_one = was_zero_one or (may_be_zero_one and bernoulli.is_zero_one(rows))
        if was_zero_one:
            leaves = bernoulli.p_values(rows, leader) <= risk
            leaves |= (bernoulli.p_values(rows, leader, zone) <= risk).all()
        else:
            leaves = _behind(samples, leader, risk, zone)
            if stage < most and _is_early_for_skew(samples):
                leaves &= (samples >= samples[leader]).all(axis=1)
            leaves[leader] = False
            doubts = doubts_about_lead(rows, leader) if leaves.any() else [None] * len(rows)
            if stage < most:
                waits = {doubt: _is_worth_waiting(doubt, samples) for doubt in set(doubts)}
                leaves &= [not waits[doubt] for doubt in doubts]
            for place in np.flatnonzero(leaves):
                overruled = overruled or doubts[place]
        leaves[leader] = False
        if not steps or leaves.any():
            steps.append(Step(int(alive[leader]), means[leader]))
        dropped |= {int(design): (mean, stage) for design, mean in zip(alive[leaves], means[leaves], strict=True)}
        alive, samples, means = alive[~leaves], samples[~leaves], means[~leaves]
        if len(alive) == 1 or stage >= most:
            break
        next_stage = min(stage + max(stage // 4, 10), most)
        more = problem.costs(alive.tolist(), range(stage, next_stage))
        samples = np.hstack([samples, np.where(np.isfinite(more), more, means[:, None])])

    # The last to leave may only be the noisiest. The closest trailed the winner least, on the replications it had.
    running_means = samples[means.argmin()].cumsum() / np.arange(1, samples.shape[1] + 1)
    gaps = {design: mean - running_means[count - 1] for design, (mean, count) in dropped.items()}
    picks = (alive[np.argsort(means, kind="stable")].tolist() + sorted(gaps, key=gaps.__getitem__))[:3]
    if len(alive) > 1:
        text = f"The guarantee was not reached: {len(alive)} designs were left at search.max_replications={most:,}."
        return Found(picks, steps, text, flag=NOT_REACHED)
    if overruled:
        return without_probability(Found(picks, steps, "No design did better."), overruled, "search.first")
    text = f"With probability {probability:g} or more, it is the best or within {zone:g} of the best."
    return Found(picks, steps, text, probability)
