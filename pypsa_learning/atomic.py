"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(target: str | Path) -> Iterator[Path]:
    """A path to write to, which takes the target's place only if all goes well.

    As with an ordinary write, a link is followed, and a file keeps its mode and its group.
    """
    if Path(target).is_fifo() or Path(target).is_char_device():
        yield Path(target)
        return
    # Writers choose a format by the suffix that the user gave. The draft's name is short and
    # plain, so that it is valid wherever the target's is.
    name = f".{uuid.uuid4().hex[:12]}{Path(target).suffix}"
    target = Path(os.path.realpath(target))
    draft = target.with_name(name)
    try:
        yield draft
        if target.exists():
            _inherit(draft, target)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit(draft: Path, target: Path) -> None:
    """As far as the file system and the user's rights allow: neither is worth the file."""
    if hasattr(os, "chown"):
        old = target.stat()
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        shutil.copymode(target, draft)
