"""Selects the best design among those that meet the constraints.

It has the two phases of Andradóttir and Kim ("Fully sequential procedures for comparing constrained systems via
simulation", 2010): a sequential feasibility check, and then a selection among the feasible, with the error rate divided
between them. The first phase also sets aside the designs that cost clearly more than a feasible one.

Their check has a tolerance, within which a design may be called either way. This one has none, so a design on its
limit stays undecided. It looks at each design at fixed sample sizes, and divides the error rate among those looks.
"""

import math
from collections.abc import Sequence

import numpy as np

from engines.analysis.evidence import FEW_DIFFER, NEVER_VARIED
from engines.analysis.stopping import CONSTANT_AFTER, RARE_AFTER
from engines.search.elimination import MAX_WAIT, eliminate
from engines.search.feasibility import (
    MISSING,
    Sample,
    exact_verdict,
    feasibility,
    ranked,
    sampled_verdicts,
    samples_of,
)
from engines.search.ocba import ocba
from engines.search.problem import UNDECIDED, Found, Limit, Problem, Step, Verdict, in_words

GROWTH = 1.5  # of a design's replications, from one look to the next
SELECTION_SHARE = 0.25  # of a budget, kept for the second phase while it has designs to choose among
MAX_PICKS = 3


def select_feasible(
    problem: Problem,
    designs: Sequence[int],
    first: int,
    probability: float = 0.95,
    max_replications: int = 100_000,
    indifference: float | None = None,
    budget: int | None = None,
) -> Found:
    """The best feasible one of `designs`, with every design's verdicts.

    Each gets `first` replications, from number 0, and none more than `max_replications`. `budget` bounds them in all.
    If none is shown to be feasible, the pick is the likeliest or the nearest, and `Found.feasible` says so.
    """
    risk = 1 - max(probability, problem.confidence)
    most = max(first, min(max_replications, budget or max_replications))
    check = _Check(problem, designs, first, most, risk)
    reserve = 0 if budget is None or problem.has_exact_costs else int(SELECTION_SHARE * budget)
    while undecided := check.undecided():
        left = math.inf if budget is None else budget - check.spent - reserve * (len(check.contenders(True)) > 1)
        if not check.extend(undecided, left):
            break

    order = check.ranking()
    feasible = check.contenders(True)
    # A wrong verdict needs an interval to miss on one given side, which takes half of the risk. A quarter goes to
    # setting designs aside, and a quarter to the selection.
    chance, flag, doubt = probability, check.doubt, ""
    if len(feasible) > 1 and not (problem.exact or problem.has_exact_costs):
        among = _select(check, feasible, indifference, budget)
        order = list(dict.fromkeys([*among.picks, *order]))
        check.steps.extend(among.steps)
        if among.probability is None:
            flag, doubt = among.flag, among.assurance
        elif not indifference:
            chance = among.probability - 0.75 * risk

    pick = order[0]
    found = Found(
        [design for design in order[:MAX_PICKS] if design == pick or np.isfinite(check.cost(design))],
        check.steps,
        "",
        feasible=feasibility(check.verdicts[pick]),
        verdicts=check.verdicts,
        open_rivals=[design for design in check.contenders(None) if design != pick],
    )
    if not found.feasible:
        return found._replace(flag=None if found.feasible is False else UNDECIDED)
    if found.open_rivals:
        return found._replace(assurance=doubt, flag=UNDECIDED)
    if flag:
        text = doubt or "No probability can be stated: its lead over a rival never varied."
        return found._replace(assurance=text, flag=flag)
    if problem.exact:
        return found._replace(assurance="No feasible design is better.", probability=1.0)
    if indifference or len(feasible) == 1 or problem.has_exact_costs:
        near = f", or within {indifference:g} of it" if indifference and not problem.has_exact_costs else ""
        text = f"With probability {chance:g} or more, it is the best feasible design{near}."
    else:
        text = f"It is the best feasible design: estimated probability {in_words(chance)}."
    return found._replace(assurance=text, probability=chance)


def _select(check: "_Check", feasible: list[int], indifference: float | None, budget: int | None) -> Found:
    """The second phase, which begins with the replications that all the feasible designs have."""
    size = min(len(check.costs[design]) for design in feasible)
    opening = np.array([check.costs[design][:size] for design in feasible])
    if not indifference:
        spent = check.spent
        return ocba(check.problem, np.array(feasible), opening, budget or spent, spent)
    # Chance decided which designs got here, so the risk is divided among all that might have.
    share = (len(feasible) - 1) / (len(check.costs) - 1)
    return eliminate(check.problem, np.array(feasible), opening, 1 - share * check.risk / 4, indifference, check.most)


def _can_be_settled(verdict: Verdict, limit: Limit, size: int) -> bool:
    """Whether more than `size` replications might decide an open verdict."""
    if verdict.is_met is not None or not verdict.n:
        return False
    if verdict.flag == NEVER_VARIED:
        looks_rare = verdict.mean in (limit.slack(0.0), limit.slack(1.0))
        return size < (RARE_AFTER if looks_rare else CONSTANT_AFTER)
    if verdict.flag == MISSING:
        return verdict.low <= 0 < verdict.high and size < RARE_AFTER
    return verdict.flag != FEW_DIFFER or size < MAX_WAIT


class _Check:
    """The first phase: each design's replications so far, and what they show."""

    def __init__(self, problem: Problem, designs: Sequence[int], first: int, most: int, risk: float) -> None:
        self.problem, self.most, self.risk = problem, most, risk
        self.costs = {design: np.empty(0) for design in designs}
        self.slacks: dict[int, np.ndarray] = {}
        self.verdicts: dict[int, list[Verdict]] = {}
        self.set_aside: set[int] = set()  # no better than a feasible design
        self.doubt: str | None = None  # the flag in spite of which a design was set aside
        self.steps: list[Step] = []
        self.spent = 0
        self.sizes = [1 if problem.exact else first]
        while self.sizes[-1] < most and not problem.exact:
            self.sizes.append(min(math.ceil(self.sizes[-1] * GROWTH), most))

        self._replicate(list(designs), self.sizes[0])
        self.limits = list(problem.limits) or [Limit()] * len(self.slacks[designs[0]])
        self._look(list(designs))

    def cost(self, design: int) -> float:
        costs = self.costs[design]
        return float(costs[0] if self.problem.has_exact_costs else costs.mean())

    def contenders(self, is_feasible: bool | None) -> list[int]:
        """The designs with this verdict that may yet be the best, the cheapest first."""
        found = [design for design, verdicts in self.verdicts.items() if feasibility(verdicts) is is_feasible]
        found = [design for design in found if design not in self.set_aside and np.isfinite(self.cost(design))]
        return sorted(found, key=self.cost)

    def undecided(self) -> list[int]:
        """The contenders on which more replications are well spent."""

        def is_open(design: int) -> bool:
            size = len(self.costs[design])
            pairs = zip(self.verdicts[design], self.limits, strict=True)
            return size < self.sizes[-1] and any(_can_be_settled(verdict, limit, size) for verdict, limit in pairs)

        return list(filter(is_open, self.contenders(None)))

    def ranking(self) -> list[int]:
        designs = list(self.costs)
        costs = np.array([self.cost(design) for design in designs])
        order = [designs[place] for place in ranked(costs, [self.verdicts[each] for each in designs], self.limits)]
        # Means over different replications can put a design that was set aside before the one that beat it.
        first = [design for design in order if design not in self.set_aside and feasibility(self.verdicts[design])]
        return list(dict.fromkeys(first + order))

    def extend(self, undecided: list[int], left: float) -> bool:
        """Takes these designs to their next look, as far as `left` replications go. False if none could be."""
        wanted = list(undecided)
        if not self.problem.has_exact_costs:
            # The leader keeps up with the designs that it may be able to set aside.
            for leader in self.contenders(True)[:1]:
                dearer = [len(self.costs[design]) for design in undecided if self.cost(design) > self.cost(leader)]
                if len(self.costs[leader]) <= max(dearer, default=0):
                    wanted.append(leader)
        by_size: dict[int, list[int]] = {}
        for design in wanted:
            size = len(self.costs[design])
            following = self.sizes[self.sizes.index(size) + 1]
            if following - size <= left:
                left -= following - size
                by_size.setdefault(following, []).append(design)
        for size, designs in by_size.items():
            self._replicate(designs, size)
        if by_size:
            self._look([design for designs in by_size.values() for design in designs])
        return bool(by_size)

    def _replicate(self, designs: list[int], size: int) -> None:
        """Takes designs that have equally many replications to `size`."""
        assert self.problem.slacks is not None
        more = range(len(self.costs[designs[0]]), size)
        costs, slacks = self.problem.costs(designs, more), self.problem.slacks(designs, more)
        for design, own_costs, own_slacks in zip(designs, costs, slacks, strict=True):
            if more.start:
                own_costs = np.where(np.isfinite(own_costs), own_costs, self.cost(design))
                own_slacks = np.hstack([self.slacks[design], own_slacks])
            self.costs[design] = np.append(self.costs[design], own_costs)
            self.slacks[design] = own_slacks
        self.spent += len(designs) * len(more)

    def _look(self, designs: list[int]) -> None:
        """Judges these designs anew, and sets aside what the leader now beats."""
        self.verdicts |= self._exact_verdicts(designs) if self.problem.exact else self._sampled_verdicts(designs)
        self._set_aside()
        leader = self.ranking()[0]
        self.steps.append(Step(leader, self.cost(leader)))

    def _exact_verdicts(self, designs: list[int]) -> dict[int, list[Verdict]]:
        unresolved = self.problem.unresolved
        margins = unresolved(designs) if unresolved else np.zeros((len(designs), len(self.limits)))
        return {
            design: list(map(exact_verdict, self.slacks[design][:, 0], self.limits, own))
            for design, own in zip(designs, margins, strict=True)
        }

    def _sampled_verdicts(self, designs: list[int]) -> dict[int, list[Verdict]]:
        limits = self.limits
        by_design = dict(zip(self.slacks, samples_of(list(map(list, self.slacks.values())), limits), strict=True))
        samples = [sample for design in designs for sample in by_design[design]]
        n_intervals = len(self.costs) * len(self.sizes) * max(sum(not limit.is_exact for limit in limits), 1)
        verdicts = iter(sampled_verdicts(samples, self.risk / n_intervals))
        return {design: [next(verdicts) for _ in limits] for design in designs}

    def _set_aside(self) -> None:
        # The leader's own verdict can be withdrawn, so nothing that it beat stays beaten for that alone.
        if not self.contenders(True):
            self.set_aside.clear()
        if not (feasible := self.contenders(True)):
            return
        leader, undecided = feasible[0], self.contenders(None)
        if self.problem.exact or self.problem.has_exact_costs:
            self.set_aside.update(design for design in undecided if self.cost(design) >= self.cost(leader))
            return
        lead, rivals = self.costs[leader], [*undecided, *feasible[1:]]
        gaps = [Sample(self.costs[rival][: len(lead)] - lead[: len(self.costs[rival])]) for rival in rivals]
        risk = self.risk / 2 / (len(self.costs) * len(self.sizes))  # of which one side's half matters
        for rival, gap in zip(rivals, sampled_verdicts(gaps, risk, float(abs(lead).max())), strict=True):
            if gap.is_met is False:  # The mean gap is above zero.
                self.set_aside.add(rival)
            elif gap.flag == NEVER_VARIED and gap.mean > 0 and (gap.n or 0) >= CONSTANT_AFTER:
                self.set_aside.add(rival)
                self.doubt = NEVER_VARIED
