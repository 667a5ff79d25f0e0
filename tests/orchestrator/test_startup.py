"""What a run does without before its answer, and that its shortcuts agree with the libraries that they spare."""

import random
from pathlib import Path

import pytest

import engines
from orchestrator.config import overrides
from orchestrator.config.compose import Composer
from orchestrator.config.interpolation import Interpolator
from orchestrator.config.request import Request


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


def test_the_defaults_are_what_hydra_composes():
    composed = Composer(None, with_hydra_node=True).compose({})
    del composed["hydra"]
    assert repr(Composer(None).compose({})) == repr(composed)


def test_hydras_node_is_found_where_nothing_was_composed():
    tree = Request(None, keys={"params": {"here": "${hydra:runtime.cwd}", "sign": "${now:%%}"}}).tree({})
    assert "hydra" not in tree
    assert Interpolator(tree).value("params") == {"here": str(Path.cwd()), "sign": "%"}
