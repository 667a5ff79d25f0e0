"""Keeps credentials out of artifacts. Version 0.1.0 left some in a folder's config, which its report shows too."""

import html
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from orchestrator.common.credentials import without_credentials

# `to_yaml` writes a tracking URI in an inline mapping, or under a dotted key, which may have a line to itself.
QUOTED = r"""'(?:''|[^'])*'|"(?:\\.|[^"\\])*\""""
ON_ITS_LINE = re.compile(rf"^( *tracking\.uri: )({QUOTED}|[^\n]+)", re.MULTILINE | re.DOTALL)
INLINE = re.compile(rf"(\btracking(?::\s+\{{[^{{}}]*?\buri|\.uri):\s+)({QUOTED}|[^\n,}}]+)", re.DOTALL)
REPORTS_CONFIG = re.compile(r"(<summary>Config</summary>\s*<pre>)(.*?)(?=</pre>)", re.DOTALL)


def _redacted_uri(match: re.Match[str]) -> str:
    key, value = match.groups()
    quote = value[0] if value.startswith(("'", '"')) else ""
    uri = value.removeprefix(quote).removesuffix(quote)
    address = without_credentials(uri)
    return match[0] if address == uri else f"{key}{quote}{address}{quote}"


def _redacted_config(text: str) -> str:
    return INLINE.sub(_redacted_uri, ON_ITS_LINE.sub(_redacted_uri, text))


def _redacted_report(page: str) -> str:
    def replacement(match: re.Match[str]) -> str:
        config = html.unescape(match[2])
        clean = _redacted_config(config)
        return match[0] if clean == config else match[1] + html.escape(clean)

    return REPORTS_CONFIG.sub(replacement, page)


@contextmanager
def redacted(path: Path) -> Iterator[Path]:
    """A folder's file, or else a temporary copy of the same name without the tracking URI's credentials."""
    redact = {"config.yaml": _redacted_config, "report.html": _redacted_report}.get(path.name)
    text = path.read_text(encoding="utf-8", errors="replace") if redact else ""
    if redact is None or (clean := redact(text)) == text:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(clean, encoding="utf-8")
        yield copy
