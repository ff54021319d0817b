import re
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs" / "pypsa-eur.md"


@pytest.fixture(scope="session")
def page():
    """The manual's blocks, by the file that their first line names."""
    blocks = re.findall(r"^```[^\n]+\n(# (\S+)\n.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)
    return {name: text for text, name in blocks}
