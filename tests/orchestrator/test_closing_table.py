"""The table that ends a run, and the plots of named scenarios and of many outputs."""

import re

import numpy as np
import pytest
from rich.cells import cell_len
from support import HERE, quick, row, write

from orchestrator import ExperimentError
from orchestrator.common.console import TextTable, wrapped

NAMES = ["base", "extra nurse", "extra room", "swap", "both"]
FIVE = "scenario,nurses,rooms\nbase,1,3\nextra nurse,2,3\nextra room,1,4\nswap,2,2\nboth,2,4\n"
KPIS = [f"kpi_{number:02}" for number in range(16)]


def wide(rng, nurses: int = 1, rooms: int = 3):
    return {name: rng.random() / nurses + rooms * number for number, name in enumerate(KPIS)}


def desk(rng, nurses: int = 1, rooms: int = 3):
    return {"wait": rng.normal(10 / (nurses * rooms)), "cost": 100 * nurses + 20 * rooms}


def cells_of(text, key):
    """The cells of all the tables whose first heading is `key`, by that column's value and their heading."""
    found = {}
    for paragraph in text.split("\n\n"):
        header, *lines = paragraph.splitlines() or [""]
        if header.split()[:1] == [key]:
            for line in lines[1:]:
                cells = re.split(r" {2,}", line.strip())
                found.setdefault(cells[0], {}).update(zip(header.split(), cells, strict=True))
    return found


@pytest.mark.parametrize("width", [60, 200])
def test_every_output_of_every_design_is_shown_within_the_terminals_width(cli, monkeypatch, width):
    results = quick(wide, grid={"nurses": [1, 2, 3, 4]})
    monkeypatch.setenv("COLUMNS", str(width))
    shown = cli("status", results.folder).out
    assert max(len(line) for line in shown.splitlines() if "kpi" in line or " to " in line) <= width
    table = cells_of(shown, "nurses")
    assert list(table) == ["1", "2", "3", "4"]
    for nurses, cells in table.items():
        assert list(cells) == ["nurses", "n", *KPIS] and cells["n"] == "100"
        for name in KPIS:
            true = row(results, name, nurses=int(nurses))
            numbers = list(map(float, re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", cells[name]).groups()))
            half_width = true["ci_high"] - true["mean"]
            assert numbers == pytest.approx(true[["mean", "ci_low", "ci_high"]].tolist(), abs=half_width / 15)


def test_wide_labels_give_way_to_row_numbers():
    table = TextTable(["a", "b", "x", "y"], [["名" * 12, "b" * 20, "1" * 20, "2" * 20]], left=4, keys=2)
    parts = list(wrapped(table, 50))
    assert [part.headers for part in parts] == [("row", "a"), ("row", "b", "x"), ("row", "y")]
    assert all(cell_len("  ".join(part.rows[0])) <= 50 for part in parts)


@pytest.mark.filterwarnings("ignore:Some values")
def test_flags_missing_values_and_absent_outputs_are_shown(cli):
    def patchy(rng, size: int):
        outputs = {"fixed": 7, "some": rng.normal() if rng.random() < 0.7 else np.nan}
        return outputs | ({"own": rng.normal()} if size == 2 else {})

    results = quick(patchy, grid={"size": [1, 2]})
    shown = cli("status", results.folder).out
    table = cells_of(shown, "size")
    assert (table["1"]["fixed"], table["1"]["own"]) == ("7^", "-") and "^ never varied" in shown
    assert table["2"]["some"].endswith(f", n={row(results, 'some', size=2)['n']:.0f})")


def test_exact_and_sampled_engines_stand_side_by_side(cli):
    arguments = ("model=pascal", "horizon=4", "engine=merge,replicate", "compile=false", *HERE)
    lines = [line.split() for line in cli("run", *arguments, "params.p=0.25,0.5").out.splitlines()]
    assert ["0.25", "merge", "-", "1", "(exact)"] in lines
    assert ["0.5", "replicate", "100"] in [line[:3] for line in lines]


def test_many_designs_are_cut_with_a_pointer_and_one_design_has_a_row_for_each_output(cli):
    shown = cli("status", quick(desk, grid={"nurses": range(1, 46)}, replications=3).folder).out
    assert list(cells_of(shown, "nurses")) == [str(number) for number in range(1, 41)]
    assert "and 5 more rows. All are in summary.csv" in shown
    shown = cli("status", quick(lambda rng: {f"y{i}": rng.normal() for i in range(60)}).folder).out
    assert len(re.findall(r"(?m)^y\d+ ", shown)) == 60 and " sd " in shown


def tick_names(panel):
    return [label.get_text() for label in panel.get_yticklabels()]


def test_scenarios_are_plotted_by_name_in_the_order_given():
    results = quick(wide, designs=str(write("five.csv", FIVE)), replications=10)
    panels = results.plot("outputs").axes
    assert [panel.get_title("left") for panel in panels] == KPIS
    assert tick_names(panels[0]) == NAMES
    means = [row(results, KPIS[-1], **{"config.scenario": name})["mean"] for name in NAMES]
    np.testing.assert_array_equal(panels[-1].lines[0].get_xydata(), list(zip(means, range(5), strict=True)))
    assert "at scenario=swap, to " in results._repr_html_()

    chosen = results.plots(outputs=["kpi_15", "kpi_09"])
    assert list(chosen) == ["outputs", "distributions"]
    for plot in chosen.values():
        assert [panel.get_title("left") for panel in plot.axes] == ["kpi_15", "kpi_09"]
    with pytest.raises(ExperimentError, match=r"no output 'kpi15'.*Did you mean 'kpi_15'"):
        results.plot(outputs=["kpi15"])


def test_names_that_are_long_repeated_or_crossed_with_a_grid():
    names = [f"a name that is rather too long to show, number {number}" for number in range(30, 0, -1)]
    designs = [{"name": name, "nurses": number + 1} for number, name in enumerate(names)]
    assert tick_names(quick(desk, designs=designs, replications=2).plot("outputs").axes[0]) == names

    designs = [{"name": name, "nurses": number} for name, number in (("b", 1), ("b", 2), ("a", 3), (None, 4))]
    plot = quick(desk, designs=designs, replications=2).plot("outputs")
    assert tick_names(plot.axes[0]) == ["b nurses=1", "b nurses=2", "a nurses=3", "(no name) nurses=4"]

    plots = quick(desk, designs=designs[1:3], grid={"rooms": [1, 2, 3]}, replications=2).plots()
    assert [line.get_label() for line in plots["outputs"].axes[0].lines] == ["b", "a"]
    assert tick_names(plots["heat_map"].axes[0]) == ["a", "b"]  # from the bottom


def test_the_key_outputs_chooses_what_every_plot_shows():
    outputs = {"last": "kpi_15", "both": "kpi_00 + kpi_01"}
    plots = quick(wide, grid={"nurses": [1, 2]}, outputs=outputs, replications=10).plots()
    titles = {name: [panel.get_title("left") for panel in plot.axes] for name, plot in plots.items()}
    assert titles == {"outputs": list(outputs), "distributions": list(outputs)}


def test_the_page_opens_with_the_design_that_was_chosen():
    results = quick(desk, designs=str(write("five.csv", FIVE)), objective="cost", constraints=["wait <= 5"])
    (opening,) = re.findall(r"<p class=answer>(.*?)</p>", results._repr_html_(), re.S)
    assert re.search(r"Best feasible: .*scenario=base", opening)
