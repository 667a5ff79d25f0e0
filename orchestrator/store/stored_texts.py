"""Reads text parameters from `points.json` without decoding the rest, which may hold pickles.

Showing a folder must run no code from it. Only running its model may, through `definition.load_points`.
"""

from typing import Any

from orchestrator.errors import ExperimentError
from orchestrator.store.folder import Folder


def stored_texts(folder: Folder, name: str) -> list[str]:
    """Each point's value of a parameter that holds text, such as a fitted curve."""
    stored = folder.read("points.json")

    def text_of(swept: dict[str, Any]) -> str:
        value = swept.get(name, stored["fixed"].get(name))
        if type(value) is dict and "shared" in value:
            value = stored["shared"][value["shared"]]
        if type(value) is not str:
            raise ExperimentError(
                f"{folder.path / 'points.json'} is damaged: {name} is not text. Restore it, or run the experiment anew."
            )
        return value

    return [text_of(swept) for swept, _, _ in stored["points"]]
