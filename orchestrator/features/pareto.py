"""Several objectives: their Pareto front, and the designs that noise cannot separate from it.

The answer follows from the stored results, so it chooses no replications. The method is in `engines.analysis.pareto`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from orchestrator.config import schema
from orchestrator.features.base import Feature, Tables, Tracked

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.common.console import Block
    from orchestrator.config.schema import Config
    from orchestrator.store.folder import Folder


class Pareto(Feature[schema.Objective]):
    """Each engine gets a front of its own."""

    key = "objective"
    tables = ("pareto",)

    def is_asked(self, config: Config) -> bool:
        return bool(config.objective and config.objective.several)

    def key_for(self, table: str) -> str:
        return "several objectives, as in objective=cost,wait"

    def derive(self, folder: Folder, summary: pa.Table) -> Tables:
        from orchestrator.features.pareto_table import pareto_table

        return {"pareto": pareto_table(folder)}

    def main_output(self, config: Config) -> str | None:
        return self.section(config).several[0].output

    def picks(self, folder: Folder) -> list[int] | None:
        from engines.analysis.pareto import FRONT

        if not self.has_table(folder, "pareto"):
            return None
        rows = folder.read("pareto.parquet").select(["point", "status"]).to_pylist()
        return list(dict.fromkeys(row["point"] for row in rows if row["status"] == FRONT))

    def describe(self, folder: Folder, summary: pa.Table) -> Iterator[Block]:
        from orchestrator.features.pareto_text import closing_blocks

        return closing_blocks(folder)

    def tracked(self, folder: Folder) -> Tracked:
        from engines.analysis.pareto import DOMINATED, FRONT, INSEPARABLE
        from orchestrator.features.pareto_text import front_sentence

        rows = folder.read("pareto.parquet").select(["engine", "status"]).to_pylist()
        counts = Counter((row["engine"], row["status"]) for row in rows)
        metrics = {}
        for engine in folder.engines:
            prefix = f"{engine}." if len(folder.engines) > 1 else ""
            for status in (FRONT, INSEPARABLE, DOMINATED):
                metrics[f"{prefix}pareto.{status}"] = counts[engine, status]
        text = " ".join(front_sentence(folder, engine) for engine in folder.engines)
        return Tracked(tags={"pareto": text}, metrics=metrics)
