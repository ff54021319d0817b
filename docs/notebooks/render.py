"""An MkDocs hook that runs the notebooks in this folder, and shows their output."""

import os
import tempfile
from html import escape
from pathlib import Path

import jupytext
from mkdocs.structure.pages import Page
from nbclient import NotebookClient
from nbformat import NotebookNode

_HOW_TO_RUN = """
---

This page is the notebook `docs/{source}`. Jupyter opens it with
[Jupytext](https://jupytext.readthedocs.io), and `jupytext --to ipynb` converts it.
"""


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if "jupyter" not in page.meta:
        return markdown
    notebook = jupytext.read(Path(page.file.abs_src_path))
    # With a backend of its own, matplotlib would not send its figures to the notebook.
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600).execute(cwd=folder, env=environment)
    footer = _HOW_TO_RUN.format(source=page.file.src_uri)
    return "\n\n".join([*map(_cell, notebook.cells), footer])


def _cell(cell: NotebookNode) -> str:
    if cell.cell_type != "code":
        return cell.source
    # Streams hold the logs of PyPSA and the solver, which would bury the results.
    results = [_result(output.data) for output in cell.outputs if "data" in output]
    return "\n\n".join([f"```python\n{cell.source}\n```", *results])


def _result(data: NotebookNode) -> str:
    if "image/png" in data:
        source = f"data:image/png;base64,{data['image/png'].strip()}"
        return f'<p><img alt="The plot that the code above draws" src="{source}"></p>'
    if "text/html" in data:
        return f'<div class="cell-output">{data["text/html"]}</div>'
    return f"<pre>{escape(data['text/plain'])}</pre>"
