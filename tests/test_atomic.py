import os
import stat

import pytest

from pypsa_learning.atomic import atomic_path

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs links and modes")


def write(path, text):
    with atomic_path(path) as draft:
        draft.write_text(text)
        return draft.suffix


def test_a_write_follows_links_and_keeps_the_mode(tmp_path):
    (tmp_path / "store").mkdir()
    real, link, outer = tmp_path / "store" / "blob", tmp_path / "a.yaml", tmp_path / "b.csv"
    link.symlink_to("store/blob")
    outer.symlink_to(link)
    assert write(link, "new") == ".yaml"
    real.chmod(0o640)
    assert write(outer, "newer") == ".csv"
    assert (link.is_symlink(), outer.is_symlink(), real.read_text()) == (True, True, "newer")
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    assert list(real.parent.iterdir()) == [real]


def test_the_longest_name_can_be_written(tmp_path):
    write(path := tmp_path / ("x" * 252 + ".nc"), "text")
    assert path.read_text() == "text"


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe, "text")
        assert (pipe.is_fifo(), reader.read()) == (True, "text")
