"""From a file's bytes to text, and from text to YAML that is safe and means what it looks like."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path
from typing import Any

import yaml

from pypsa_learning.errors import LearningError

logger = logging.getLogger(__name__)


MOST_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The contents of a file of up to `MOST_BYTES`. An error's message lacks the file's name."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise LearningError(f"it cannot be opened ({error.strerror}). Check the path.") from None
    except ValueError:
        raise LearningError("it is not a file name. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise LearningError(
            f"it is larger than the limit of {MOST_BYTES // 10**6} MB. "
            "Check that it is the right file."
        )
    return data


def read_text(path: Path, encoding: str | None) -> str:
    """The text of a file, by its byte-order mark, the given encoding, or else a guess."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise LearningError("it is a workbook or an archive, not text. Save it as .xlsx or CSV.")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        text = data.decode(marked or encoding or _unmarked_encoding(data, path))
    except (UnicodeError, LookupError) as error:
        raise LearningError(
            f"it cannot be read as text ({error}). Save it as UTF-8, or pass its encoding."
        ) from None
    # Files that were joined carry further marks, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise LearningError("it is not text. Save it as UTF-8, or a workbook as .xlsx.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_encoding(data: bytes, path: Path) -> str:
    if data[1::2].count(0) > len(data) / 4:
        return "utf-16-le"
    if data[::2].count(0) > len(data) / 4:
        return "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        if re.search(rb"\xc3[\x9f-\xbf]", data):
            line = data.count(b"\n", 0, error.start) + 1
            raise LearningError(
                f"line {line} is not UTF-8, though other text is. Retype the line, or pass "
                "the file's encoding."
            ) from None
        # Digits are the same in every code page, so a wrong guess can only garble names. With
        # so few letters to go by, chardet and charset-normalizer garble Western ones too.
        logger.warning(
            "%s is not UTF-8. It is read as cp1252; pass encoding= if names look wrong.", path.name
        )
        return "cp1252"
    return "utf-8"


YAML = (".yaml", ".yml")
MOST_DEPTH, MOST_VALUES = 12, 20_000
_TAG = "tag:yaml.org,2002:"
_NUMBER = r"[-+]?(?:[0-9][0-9_]*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


class _Loader(yaml.SafeLoader):
    """Reads NO as Norway and not as false, 160e3 as a number, and 010 as ten."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        """Keys stay as written, so that a name such as 1.10 is not taken for a number."""
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise LearningError(f"line {line}: a key must be one name or year. Correct it.")
            if key.value in seen:
                raise LearningError(f"line {line}: {key.value!r} is given twice. Keep one.")
            seen.add(key.value)
            if key.tag != _TAG + "merge":
                key.tag = _TAG + "str"
        return node

    def construct_number(self, node: yaml.ScalarNode) -> float:
        if re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", node.value):
            raise LearningError(
                f"line {node.start_mark.line + 1}: {node.value} could have a thousands separator. "
                f"Write {float(node.value):g} or {node.value.replace('.', '')}."
            )
        return self.construct_yaml_float(node)


_Loader.add_constructor(_TAG + "float", _Loader.construct_number)

for _kind, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"0|-?[1-9][0-9]{0,30}",
    "float": _NUMBER,
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$"), None)


class _Dumper(yaml.SafeDumper):
    """Quotes whatever either this loader or a standard one would take for something else."""


_Dumper.add_implicit_resolver(_TAG + "float", re.compile(f"{_NUMBER}$"), list("-+.0123456789"))


def load_yaml(text: str) -> Any:
    """The plain data in a YAML text, or a LearningError that names the line."""
    # Editors indent with tabs, and web pages with no-break spaces; YAML allows neither.
    text = re.sub(
        r"(?m)^[ \t\xa0]+|(?<=:)[\t\xa0]+",
        lambda space: space[0].replace("\xa0", " ").expandtabs(4),
        text,
    )
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except LearningError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        # PyYAML passes on whatever a tag's constructor raises.
        mark = getattr(error, "problem_mark", None)
        where = f"line {mark.line + 1}: " if mark else ""
        problem = getattr(error, "problem", None) or " ".join(str(error).split())
        raise LearningError(
            f"{where}this is not plain YAML ({problem}). Check the indentation, and put "
            "names with special characters in quotes."
        ) from None


def dump_yaml(data: Any) -> str:
    """YAML that both `load_yaml` and a standard loader read back as it was."""
    text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    # Escapes protect unusual white space, which reading would tidy away.
    plain = text.replace("\n", "").isprintable()
    return text if plain else yaml.dump(data, Dumper=_Dumper, sort_keys=False)


def _check_size(text: str) -> None:
    """Count the values as they will be once aliases are expanded, before anything is built."""
    total, sizes = 0, dict[Any, int]()
    opened: list[tuple[Any, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            # An alias inside its own anchor would never end.
            sizes[event.anchor] = MOST_VALUES
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MOST_DEPTH or total > MOST_VALUES:
            raise LearningError(
                f"it is nested more than {MOST_DEPTH} deep or holds more than {MOST_VALUES} "
                "values, which no parameter file needs. Check that it is the right file."
            )
