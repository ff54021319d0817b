"""Readers and writers of parameter files, and the reader of cost histories.

`parameter_file.py` and `history_file.py` are the ways in. A table passes through `text.py` (bytes
to text), `grids.py` (to cells), `table_layout.py` (to what each cell is about) and `tables.py` (to
each technology's parameters). `values.py` reads single headings, numbers and units.
"""

from pypsa_learning.parameters.files.parameter_file import read_parameters, write_parameters

__all__ = ["read_parameters", "write_parameters"]
