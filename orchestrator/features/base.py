"""The contract between the orchestrator and a config key that asks for more than estimates.

A question (such as `precision`) or a stage (such as `scenarios`) is a subclass of `Feature`, with an instance in
`FEATURES`. It overrides the hooks that it needs. What its key may hold, and what the layers below must know of it, is
declared by its section in `config.schema`.

The registry is imported whenever a config is checked, so a feature's module imports pandas, Arrow and SciPy only
inside its functions.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.common.console import Block
    from orchestrator.config.schema import Config
    from orchestrator.execution.scheduler import Scheduler
    from orchestrator.experiment.experiment import Experiment
    from orchestrator.experiment.points import Point
    from orchestrator.features.upstream.samples import Upstream
    from orchestrator.store.folder import Folder

Section = TypeVar("Section")
Tables = dict[str, "pa.Table"]  # Each is stored as NAME.parquet.


class UpstreamInput(NamedTuple):
    """What upstream adds to each design to make one point: parameter values, and labels for `config.` columns."""

    params: Mapping[str, Any]
    config: Mapping[str, Any]


class Feed(NamedTuple):
    """What a stage makes of the upstream results."""

    inputs: list[UpstreamInput]
    rows: Mapping[str, list[dict[str, Any]]] = {}  # of the tables that say what was fitted, by name
    identity: Sequence[str] = ()  # texts that change if the upstream results do; by default, `inputs` as JSON


class Estimates(NamedTuple):
    """A row for each design's output, and the columns that tell the designs apart."""

    table: pa.Table
    labels: list[str]


class Verdict(NamedTuple):
    """A judgement of the whole run. One that has failed makes the command's exit status 1."""

    text: str
    has_failed: bool


class Tracked(NamedTuple):
    """What a feature adds to the experiment's parent run in MLflow."""

    tags: Mapping[str, str] = {}
    metrics: Mapping[str, Any] = {}  # Only finite numbers are logged.
    history: Sequence[tuple[str, float, int]] = ()  # name, value and step; not logged again under the same tags


class Feature(Generic[Section]):
    """One config key, and all that follows from setting it. `Section` is its class in `config.schema`.

    The hooks stand in the order of a run. `expand` and `check` are called on every feature, so they must first see
    whether their key is set. The others are called only where it is.
    """

    key: ClassVar[str]
    tables: ClassVar[tuple[str, ...]] = ()  # the Parquet files that it adds
    omitted_plots: ClassVar[tuple[str, ...]] = ()  # general plots that would mislead
    main_rows: ClassVar[Mapping[str, str]] = {}  # for a column of `estimates`, the value to show if only one fits

    points_are_fitted: ClassVar[bool] = False  # If so, points differ in more than their columns show.
    is_simulated: ClassVar[bool] = True  # If not, the summary holds a formula's values, and is not remarked on.

    def is_asked(self, config: Config) -> bool:
        return self.section(config) is not None

    def section(self, config: Config) -> Section:
        """The value of the key, which is None unless the feature is asked for."""
        return getattr(config, self.key)

    def tables_of(self, config: Config) -> tuple[str, ...]:
        """Those of `tables` that this config asks for."""
        return self.tables

    def key_for(self, table: str) -> str:
        """What a user must set to get one of `tables`."""
        return self.key

    # Before the run

    def expand(self, experiment: Experiment) -> None:
        """May replace `experiment.points`."""

    def check(self, experiment: Experiment) -> None:
        """Raises an ExperimentError if the points or the engines do not fit the key."""

    def feed(self, upstream: Upstream, config: Config) -> Feed | None:
        """What a stage takes from upstream. If several would, the last in `FEATURES` does."""
        return None

    def arrange(self, experiment: Experiment) -> None:
        """Adjusts the experiment once its points have been fed from upstream."""

    def share_replications(self, points: list[Point]) -> list[Point]:
        """Given points that each have a design's number of replications, the points as they are to run."""
        return points

    def prepare(self, experiment: Experiment) -> Tables:
        """Tables to store before anything is simulated."""
        return {}

    # The run

    def size(self, experiment: Experiment, engine: str) -> str | None:
        """How much work an engine has ahead, in a few words, if `run` chooses that work."""
        return None

    def run(self, scheduler: Scheduler, engine: str) -> Tables | None:
        """Chooses an engine's work as results come in, and returns tables with a `point` column.

        With None, every point runs its stated replications. Stored work is not done again, so a feature that repeats
        its choices can be resumed.
        """
        return None

    def derive(self, folder: Folder, summary: pa.Table) -> Tables:
        """Tables that follow from the stored results. They are made again whenever the summary is."""
        return {}

    # Showing the results

    def replaces_summary(self, config: Config) -> bool:
        """Whether the points are only the means to the answer, so that `describe` stands in for their table."""
        return False

    def estimates(self, folder: Folder, summary: pa.Table) -> Estimates | None:
        """What tables, plots and MLflow show of each design, if that is not the summary."""
        return None

    def main_output(self, config: Config) -> str | None:
        """The output to plot first."""
        return None

    def picks(self, folder: Folder) -> list[int] | None:
        """The points to show, best first, where only some can be."""
        return None

    def expected(self, folder: Folder) -> pa.Table | None:
        """Values to draw beside the series, in the columns `point`, `output`, `time` and `expected`."""
        return None

    def describe(self, folder: Folder, summary: pa.Table) -> Iterable[Block]:
        """The closing sentences and text tables. Called only once all of the run's tables are stored."""
        return ()

    def verdict(self, folder: Folder) -> Verdict | None:
        """A judgement that heads the report and ends the command's output."""
        return None

    def warnings(self, folder: Folder) -> Iterable[str]:
        """Reasons to doubt the answer. Called once for a finished run."""
        return ()

    def tracked(self, folder: Folder) -> Tracked:
        """Metrics and tags for MLflow. Called only once this feature's tables are stored."""
        return Tracked()

    def has_table(self, folder: Folder, name: str) -> bool:
        """Whether a table is asked for, stored and up to date."""
        is_wanted = name in self.tables_of(folder.config)
        return is_wanted and folder.is_decided and (folder.path / f"{name}.parquet").exists()

    def is_answered(self, folder: Folder) -> bool:
        """Whether all the tables that the config asks for are there."""
        return all(self.has_table(folder, name) for name in self.tables_of(folder.config))
