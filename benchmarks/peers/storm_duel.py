"""The chance that red wins the duel within 250 steps, by Storm."""

from pathlib import Path

import stormpy


def check() -> float:
    program = stormpy.parse_prism_program(str(Path(__file__).parents[2] / "tests" / "cases" / "duel.prism"))
    (query,) = stormpy.parse_properties("P=? [F<=250 b=0]", program)
    model = stormpy.build_model(program, [query])
    return float(stormpy.model_checking(model, query)[model.initial_states[0]])


if __name__ == "__main__":
    print(f"={check()}")
