"""Reads text and YAML as people and their editors save them."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from orchestrator.config import limits
from orchestrator.errors import ExperimentError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Part of a UTF-8 letter, or more accents and symbols in a row than a western language has.
NOT_CP1252 = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|[\xa1-\xff]{4}|[\xa1-\xbf]{2}")
# YAML 1.2's rules. Under 1.1's, 010 is eight, 1:30 is ninety, 1e6 is text and the country NO is false.
SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d*(_\d+)*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.(inf|Inf|INF))|\.(nan|NaN|NAN)",
    "merge": r"<<",
}


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except FileNotFoundError:
        raise ExperimentError(f"There is no file {path}. {suggest_file(path)}") from None
    except OSError as error:
        raise ExperimentError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > most:
        raise ExperimentError(f"{path} is larger than the limit of {most // 10**6} MB.")
    return data


def suggest_file(path: Path) -> str:
    from difflib import get_close_matches

    names = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    nearest = get_close_matches(path.name, names, n=1, cutoff=0.7)
    return f"Did you mean {nearest[0]}?" if nearest else "Check the path."


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    encoding = encoding or next((name for mark, name in MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(attempt)
        except (UnicodeError, LookupError):
            continue
        if not encoding and attempt == "cp1252" and (odd := NOT_CP1252.search(data)):
            line = data.count(b"\n", 0, odd.start()) + 1
            raise ExperimentError(
                f"{path}, line {line}: this mixes encodings, or is in a code page other than cp1252. Save it as UTF-8."
            )
        if "\0" not in text:
            text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n")
            return unicodedata.normalize("NFC", text.replace("\r", "\n"))
    raise ExperimentError(f"{path} is not text in {encoding or 'UTF-8, UTF-16 or cp1252'}. Save it as UTF-8.")


def read_text(path: Path) -> str:
    return decode(read_bytes(path, limits.CONFIG_BYTES), path)


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"({pattern})$")) for tag, pattern in SCALARS.items()]
    }
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Counts values as they would be after aliases are expanded, which is where a bomb goes off."""
        self.depth += 1
        mark = self.peek_event().start_mark
        if self.depth > limits.NESTING:
            raise yaml.MarkedYAMLError(problem=f"it nests deeper than {limits.NESTING} levels", problem_mark=mark)
        is_alias = self.check_event(yaml.AliasEvent)
        node: Any = super().compose_node(parent, index)
        if is_alias and not hasattr(node, "size"):
            raise yaml.MarkedYAMLError(problem="an alias refers to itself", problem_mark=mark)
        if not is_alias:
            is_mapping = isinstance(node, yaml.MappingNode)
            parts = [part for pair in node.value for part in pair] if is_mapping else node.value
            parts = [] if isinstance(node, yaml.ScalarNode) else parts
            node.size = 1 + sum(part.size for part in parts)
            node.height = 1 + max((part.height for part in parts), default=0)
        if node.size > limits.CONFIG_VALUES or node.height > limits.NESTING:
            problem = f"it expands past the limit of {limits.CONFIG_VALUES:,} values or {limits.NESTING} levels"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
        self.depth -= 1
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen and key.value != "<<":
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, origin: object) -> Any:
    try:
        documents = [each for each in yaml.load_all(_plain_spaces(text), _Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = "Indent with spaces alone, not tabs." if re.search(r"(?m)^ *\t", text) else "Correct the YAML there."
        raise ExperimentError(f"{origin}{line}: {error.problem}. {advice}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ExperimentError(f"{origin} is not valid YAML: {' '.join(str(error).split())}") from None
    if len(documents) > 1:
        raise ExperimentError(f"{origin} holds several YAML documents. Remove the --- between them.")
    return documents[0] if documents else None


def _plain_spaces(text: str) -> str:
    """Outside quotes, tabs and no-break spaces become spaces and curly quotes straight ones."""

    def tidy(match: re.Match[str]) -> str:
        found = match.group()
        if found[0] in "\"'":
            return found
        if found[0] in "“‘":
            return "'" + found[1:-1].replace("'", "''") + "'"
        return found.replace("\t", "    ").replace("\xa0", " ")

    quoted = r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|“[^”\n]*”|‘[^’\n]*’"""
    return re.sub(rf"(?<![^\s\[{{,])(?:{quoted})|[\t\xa0]+", tidy, text)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> Any:
        """Quotes text that any YAML reader could take for a number."""
        return self.represent_scalar("tag:yaml.org,2002:str", data, "'" if re.match(r"[-+.\d]", data) else None)


_Dumper.add_representer(str, _Dumper.represent_str)


def to_yaml(tree: Any) -> str:
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)
