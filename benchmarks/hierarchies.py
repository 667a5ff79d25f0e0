"""How far the metamodels are from what they stand for, and how much time they save."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Figure, benchmark, warm, work
from engines.analysis import rational
from engines.models.theory import mean_value_analysis

MIXES = [
    {"blue": [45, 40, 10], "red": [40, 50, 12]},
    {"blue": [15, 40, 10], "red": [40, 50, 12]},
    {"blue": [30, 40, 25], "red": [40, 50, 12]},
    {"blue": [30, 40, 10], "red": [20, 80, 12]},
    {"blue": [60, 80, 20], "red": [80, 100, 24]},
    {"blue": [15, 20, 5], "red": [20, 25, 6]},
]
TOTALS = ["blue_losses", "red_losses"]


@benchmark
def campaign() -> Iterator[Figure]:
    detailed = warm("engagement", 1, designs=MIXES, replications=4000, seed=1, workers="auto").summary
    truth = detailed[detailed["output"].isin(TOTALS)]
    noise = (truth["sd"] / truth["mean"]).mean() / np.sqrt(4000)
    upstream = warm("engagement", 1, replications=4000, workers="auto")
    inputs = {name: name for name in ("start", "shots", "kills", "present", "variation")}
    for method, replications in {"atcal": 1, "lanchester": 2000}.items():
        stages = {"upstream": upstream, "inputs": inputs, "scenarios": {"by": "shots"}}
        found = warm(
            "campaign", 1, **stages, designs=MIXES, params={"method": method}, replications=replications
        ).weighted
        for grouping, rows in found[found["output"].isin(TOTALS)].groupby("config.grouping"):
            errors = 100 * abs(rows["mean"].to_numpy() / truth["mean"].to_numpy() - 1)
            detail = f"worst {errors.max():.1f}; the detailed model's standard error is {100 * noise:.1f}"
            yield Figure(f"Campaign, {method} by {grouping}: mean % error", errors.mean(), "", detail)


@benchmark
def stand_in() -> Iterator[Figure]:
    detailed = warm("engagement", 1, params={"fog": 0}, replications=2000)
    theirs = work(detailed)["compute_s"] / 2000
    for method in ("diffusion", "mixture"):
        results = warm(None, 1, upstream=detailed, stand_in={"method": method, "outputs": TOTALS}, replications=20_000)
        ours, detail = work(results)["compute_s"] / 20_000, f"{1000 * theirs:.1f} ms and %.0f µs"
        yield Figure(f"Engagement: the model / stand_in={method}", theirs / ours, "", detail % (1e6 * ours))


@benchmark
def networks() -> Iterator[Figure]:
    rng, sizes = np.random.default_rng(0), np.arange(1, 11)
    rings = [rng.uniform(0.1, 1, rng.integers(2, 10)) for _ in range(300)]
    for noise, has_limit in ((0, True), (0, False), (0.002, True), (0.002, False)):
        found = []
        for demands in rings:
            *small, truth = (mean_value_analysis(size, demands)["throughput"] for size in (*sizes, 200))
            values = small * (1 + noise * rng.standard_normal(10))
            resampled = values * (1 + noise * rng.standard_normal((40 * bool(noise), 10)))
            curve = rational.Curve(sizes, values, resampled, 1 / demands.max() if has_limit else None)
            value, error, spread, _ = rational.predict(curve, 200)
            found.append((abs(value / truth - 1) <= 0.01, error + 1.96 * spread <= 0.01 * abs(value)))
        close, trusted = np.array(found).T
        name = f"Networks, {100 * noise:g}% noise, {'with' if has_limit else 'no'} limit: % within 1%"
        yield Figure(
            name, 100 * close.mean(), "", f"{trusted.mean():.0%} trusted, {(trusted & ~close).mean():.0%} wrongly"
        )
