"""From a file's bytes to text."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path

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
