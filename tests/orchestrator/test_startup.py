"""What a run does without before its answer, and that its shortcuts agree with the libraries that they spare."""

import random
import subprocess
import sys
from pathlib import Path

import pytest
from support import write

import engines
from orchestrator.config import overrides
from orchestrator.config.compose import Composer
from orchestrator.config.interpolation import Interpolator
from orchestrator.config.plain_merge import merged_plainly
from orchestrator.config.request import Request

# Modules that take long to import, and that a run of a plain function has no use for before its answer.
HEAVY = {
    "antlr4",
    "engines.compiler.binder",
    "engines.compiler.frontend.translator",
    "hydra",
    "llvmlite",
    "matplotlib",
    "mlflow",
    "numba",
    "omegaconf",
    "pandas",
    "pyarrow.dataset",
    "ray",
    "scipy.special",
    "scipy.stats",
    "sklearn",
}


def output_of(program, *arguments):
    done = subprocess.run(
        [sys.executable, write("program.py", program), *arguments], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("arguments", ["", "params.x=1,2.5 replications=20 seed=3 workers=0"])
def test_a_trivial_run_answers_without_the_heavy_modules(arguments):
    write("f.py", "def f(rng, x: float = 0.0):\n    return {'value': x + rng.random(), 'constant': 1}")
    program = """
        import sys
        from orchestrator import cli

        def answer(*arguments, print_results=cli._print_results):
            print_results(*arguments)
            print(*sys.modules)

        cli._print_results = answer
        cli.main(["run", "model=f.py:f", "tracking=false", "report=false", *sys.argv[1:]])
    """
    words = set(output_of(program, *arguments.split()).split())
    assert {"interval", "orchestrator.summary.estimates"} <= words
    assert HEAVY & words == set()


def test_the_driver_describes_a_sweep_for_mlflow_and_the_report_without_pandas():
    write("f.py", "def f(rng, x: int = 0):\n    return x + rng.random()")
    program = """
        import sys
        from orchestrator import cli
        from orchestrator.features.conclusions import extremes
        from orchestrator.tracking.records import Records

        def answer(folder, summary):
            print(len(Records(folder, summary, 50).children), *extremes(folder, summary), *sys.modules)

        cli._print_results = answer
        cli.main(["run", "model=f.py:f", "params.x=1,2", "tracking=false", "report=false", "workers=0"])
    """
    shown = output_of(program)
    assert shown.startswith("2 The mean of value runs from")
    assert "pandas" not in shown.split()


def test_a_worker_starts_without_the_heavy_modules():
    words = set(output_of("import sys, orchestrator.execution.worker; print(*sys.modules)").split())
    assert "orchestrator.execution.worker" in words
    assert {*HEAVY, "pydantic", "pyarrow.compute", "rich", "scipy"} & words == set()


def test_the_special_functions_are_scipys_own_and_leave_it_whole():
    program = """
        from engines.analysis import special as ours
        from scipy import special, stats
        print(all(getattr(ours, name) is getattr(special, name) for name in ours.NAMES), stats.t.cdf(0, 5))
    """
    assert output_of(program).split() == ["True", "0.5"]


def test_every_public_name_of_engines_is_found():
    assert [getattr(engines, name).__name__ for name in engines.__all__] == engines.__all__
    assert set(engines.__all__) <= set(dir(engines))
    with pytest.raises(AttributeError, match="Stepmodel"):
        _ = engines.Stepmodel


def test_simple_values_are_read_as_hydra_reads_them():
    rng = random.Random(0)
    pieces = [*"0019-._,,eEaZ", "true", "False", "NULL", "inf", "NaN", "range", "int", "on", "12345678901234567890"]
    texts = {"".join(rng.choices(pieces, k=rng.randint(1, 4))) for _ in range(6000)}
    simple = [text for text in sorted(texts) if all(map(overrides.SIMPLE_VALUE.fullmatch, text.split(",")))]
    assert len(simple) > 500
    for text in simple:
        ours = list(map(overrides._simple_value, text.split(","))), "," in text
        assert repr(ours) == repr(overrides._parsed_by_hydra(text, "key")), text


PLAIN_FILES = [
    "",
    "tracking: null",
    "model: m.py:f\nparams: {a: {b: [1, {c: null}]}, d.e: 1.5, '': x}\ngrid: {n: [1, 2]}\nobserve: [1, 2.5]",
    "tracking: false\nengine: merge\nprecision: {relative: 0.1}\nsearch: select\nparams:\nunknown: [é, .inf]",
    "tracking: {uri: {a: 1}, new: 2}\nengine: [tree, {name: merge, prune: 0.1}]\nseed: [1]\nexperiment: pascal",
    "engine: null\nupstream: other.yaml\nname: 'a\\b $ {'\n_target_: x\nreplications: {a: 1}",
]
OTHER_FILES = [
    "defaults: [{override engine: tree}]",
    "hydra: {sweeper: {params: {seed: '1,2'}}}",
    "# @package params\nx: 1",
    "seed: ???",
    "params: {a: ['${seed}']}",
    "params: {1: 2}",
    "params: [1]",
    "observe: {a: 1}",
]


@pytest.mark.parametrize("text", [None, *PLAIN_FILES])
def test_plain_files_are_merged_as_hydra_merges_them(text):
    file = None if text is None else Path(write("study.yaml", text)).absolute()
    composed = Composer(file, with_hydra_node=True).compose({})
    del composed["hydra"]
    assert repr(merged_plainly(file)) == repr(composed)


@pytest.mark.parametrize("text", OTHER_FILES)
def test_other_files_are_left_to_hydra(text):
    assert merged_plainly(Path(write("study.yaml", text)).absolute()) is None


def test_hydras_node_is_found_where_nothing_was_composed():
    tree = Request(None, keys={"params": {"here": "${hydra:runtime.cwd}", "sign": "${now:%%}"}}).tree({})
    assert "hydra" not in tree
    assert Interpolator(tree).value("params") == {"here": str(Path.cwd()), "sign": "%"}
