"""All that a run has found so far, from which it can go on."""

from __future__ import annotations

import io
import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.foresight.stage import Limits

FORMAT = "by period 1"
Tables = dict[str, np.ndarray]


@dataclass(frozen=True)
class Preview:
    """What the latest plan says of the periods to come."""

    values: Array
    """Of the shared columns."""
    generators: Array
    """The capacity of each generator."""
    seasonal: Flags
    """By kind of storage."""


class Verdict(NamedTuple):
    """Of a period's plan."""

    cost: float
    """Of its operation."""
    violation: float
    price_error: float
    cause: str | None
    """Why it is not called optimal."""
    variables: int
    presolved_variables: int


@dataclass(frozen=True)
class Settled:
    """A period that has been solved at full resolution."""

    verdict: Verdict
    cuts: Array
    ranges: Array
    outputs: Tables


@dataclass(frozen=True)
class Course:
    preview: Preview
    limits: Limits
    margins: Array
    """By period and shared row: what that period has lacked, so that earlier ones now spare it."""
    solves: int = 0
    settled: list[Settled] = field(default_factory=list)

    @classmethod
    def starting(cls, preview: Preview, margins: Array, solves: int) -> Course:
        return cls(preview, Limits.none(len(preview.values)), margins, solves)

    def to_bytes(self, inputs: str) -> bytes:
        """NumPy's archive, which has a checksum. `inputs` is their fingerprint."""
        header = {"format": FORMAT, "inputs": inputs, "solves": self.solves}
        header["verdicts"] = [period.verdict for period in self.settled]
        arrays: dict[str, Any] = {f.name: getattr(self.preview, f.name) for f in fields(Preview)}
        arrays |= self.limits._asdict() | {"margins": self.margins}
        for p, period in enumerate(self.settled):
            arrays |= {f"cuts {p}": period.cuts, f"ranges {p}": period.ranges}
            arrays |= {f"{p}:{key}": table for key, table in period.outputs.items()}
        file = io.BytesIO()
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, inputs: str) -> Course | None:
        """None if it is from other inputs. Runs no code. Raises ValueError if it is damaged."""
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if (header.get("format"), header.get("inputs")) != (FORMAT, inputs):
                    return None
                preview = Preview(*(archive[f.name] for f in fields(Preview)))
                limits = Limits(archive["lower"], archive["upper"], float(archive["cost"]))
                course = cls(preview, limits, archive["margins"], header["solves"])
                settled = [
                    Settled(
                        Verdict(*verdict),
                        archive[f"cuts {p}"],
                        archive[f"ranges {p}"],
                        _outputs(archive, f"{p}:"),
                    )
                    for p, verdict in enumerate(header["verdicts"])
                ]
        # Damage shows in zipfile, NumPy or json, each with errors of its own.
        except Exception as error:
            raise ValueError(f"it is no whole archive of periods ({error})") from None
        return replace(course, settled=settled)


def _outputs(archive: Any, prefix: str) -> Tables:
    return {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
