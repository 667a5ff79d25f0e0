"""The report, its plots, and the starter project."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import HERE, quick, row

from orchestrator import ExperimentError, load

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The report leaves out")]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def page_of(results):
    return Page((results.folder / "report.html").read_text(encoding="utf-8"))


def figures(results):
    return {path.stem for path in results.folder.glob("figures/*.png")}


def test_the_starter_project_runs_and_is_reported_and_tracked(cli):
    from mlflow import MlflowClient

    assert cli("init", "my study").status == 0
    Path("my study/model.py").write_text((model := Path("my study/model.py").read_text()) + "# mine")
    assert (cli("init", "my study").status, Path("my study/model.py").read_text()) == (2, model + "# mine")
    reply = cli("run", "my study/experiment.yaml", "replications=20", "workers=0", "output=out")
    assert "Report:  out/report.html" in reply.out
    results, page = load("out"), page_of(load("out"))
    assert figures(results) == {"outputs", "heat_map", "series", "distributions"}
    assert len(page.sources) == 4 and all(each.startswith("data:image/png") for each in page.sources)
    assert re.search(r"mean_wait runs from [\d.]+ at agents=6 calls_per_hour=15, to .* at agents=3", page.text)
    client = MlflowClient(f"sqlite:///{Path.cwd()}/results/mlflow.db")
    (parent,) = client.search_runs(["1"], "metrics.points = 12")
    assert len(client.list_artifacts(parent.info.run_id, "figures")) == 4
    view = json.loads(client.get_experiment("1").tags["mlflow.sharedViewState.latest"])
    assert {"params.`agents`", "metrics.`cost.mean`"} <= set(view["selectedColumns"])
    Path("out/report.html").unlink()
    assert (cli("report", "out").status, page_of(results).text) == (0, page.text)


@pytest.mark.parametrize(
    "keys", ["compare_to:", "precision:", "objective: {|search:", "objective: agents|constraints:"]
)
def test_the_starters_commented_questions_work(cli, keys):
    cli("init")
    Path("experiment.yaml").write_text(re.sub(rf"(?m)^# ({keys})", r"\1", Path("experiment.yaml").read_text()))
    fewer = "params.calls_per_hour=15", "params.hours=2", "replications=20"
    assert cli("run", "experiment.yaml", *fewer, *HERE, "output=out").status == 0
    assert load("out").config[keys.rpartition("|")[2].rstrip(":")]


def plane(rng, a: int = 0, b: float = 0.0):
    return {"height": 10 * a + b + rng.normal()}


def test_plots_draw_the_summarys_numbers():
    results = quick(plane, grid={"a": [0, 1, 2], "b": [1.0, 2.0, 4.0]})
    plots, line = results.plots(), results.summary.query("`params.b` == 1")
    panel = plots["outputs"].axes[0]
    np.testing.assert_array_equal(panel.lines[0].get_xydata(), line[["params.a", "mean"]])
    np.testing.assert_array_equal(np.array(panel.collections[0].get_segments())[..., 1], line[["ci_low", "ci_high"]])
    np.testing.assert_array_equal(plots["heat_map"].axes[0].images[0].get_array().ravel(), results.summary["mean"])
    assert results.plot()._repr_png_().startswith(b"\x89PNG")
    assert {"table", "img"} <= Page(results._repr_html_()).tags
    with pytest.raises(ExperimentError, match="Did you mean 'heat_map'"):
        results.plot("heatmap")


def test_an_exact_distribution_a_reference_and_a_speedup():
    results = quick(
        "pascal", engine=["merge", "replicate"], horizon=8, observe=[2, 4, 6], reference="merge", report=True
    )
    assert figures(results) >= {"distributions", "series", "speedup"}
    bars = results.plot("distributions").axes[0].patches[0].get_data()
    np.testing.assert_allclose(bars.values, stats.binom(8, 0.5).pmf(bars.edges[:-1] + 0.5))
    (reference,) = (line for line in results.plot("series").axes[0].lines if line.get_label() == "reference")
    np.testing.assert_allclose(reference.get_ydata(), [1, 2, 3])
    assert page_of(results).text.index("Verification passed") < page_of(results).text.index("interval")


@pytest.mark.parametrize(
    ("config", "plot"),
    [
        ({"model": "operations", "replications": 3}, "schedule"),
        ({"model": plane, "grid": {"a": range(30)}, "search": "comparison"}, "search"),
        ({"model": plane, "grid": {"a": [1, 2]}, "compare_to": {"a": 1}}, "differences"),
        ({"model": plane, "sensitivity": {"sobol": {"b": [0, 9]}, "count": 8}, "replications": 2}, "sobol"),
        (
            {"upstream": {"model": plane, "grid": {"a": range(1, 9)}}, "extrapolate": {"to": 9, "tolerance": 9}},
            "predictions",
        ),
        ({"model": plane, "upstream": {"model": plane}, "inputs": {"b": "height"}, "scenarios": 2}, "outputs"),
    ],
)
@pytest.mark.filterwarnings("ignore:Without a limit")
def test_each_kind_of_experiment_gets_its_plot(config, plot):
    assert plot in figures(quick(**config, report=True))


def test_a_run_is_reported_before_it_has_results(cli):
    results = quick(plane, grid={"a": [1, 2]}, compare_to={"a": 1}, output="out")
    for name in ("journal.jsonl", "differences.parquet"):
        (results.folder / name).unlink()
    assert cli("report", "out").status == 0
    assert "estimates so far" in page_of(results).text
    assert load("out").plots() == {}


def test_many_designs_make_a_small_page():
    def total(slots: tuple[int, ...]):
        return float(slots[0] - slots[1])

    results = quick(total, designs={"allocations": "slots", "total": 10, "parts": 6}, replications=1, report=True)
    assert "from -10 at slots=[0,10,0,0,0,0], to 10 at" in page_of(results).text
    assert "This table has 1,000 of the 3,003 rows" in page_of(results).text
    assert "[10,0,0,0,0,0]110" in page_of(results).text  # The highest is in the table, with its n and its mean.
    assert (results.folder / "report.html").stat().st_size < 200_000


@pytest.mark.filterwarnings("ignore:.*(missing|failed)")
def test_users_text_is_escaped_and_failures_are_listed():
    attack = "<script>alert(1)</script> $\\frac{$"

    def hostile(rng, label: str):
        if rng.random() < 0.2:
            raise ValueError(attack)
        table = pd.DataFrame({"start": [0], "duration": [1], "type": [attack], "line": [None]})
        return {attack: rng.random(), "_odd": [np.nan, np.inf], "table": table, "huge": 1e308 * rng.random()}

    results = quick(hostile, name=attack, grid={"label": [attack, "名"]}, replications=20, report=True)
    for page in (page_of(results), Page(results._repr_html_())):
        assert attack in page.text
    assert "<script" not in results._repr_html_()
    assert (results.folder / "report.html").read_text(encoding="utf-8").count("<script") == 1  # our own
    assert re.search(rf"ValueError: <script>.*{len(results.failures)}", page_of(results).text)
    assert row(results, attack, label="名")["n"] < 20
