"""Figures of results, with matplotlib. Nothing here solves or changes a network.

`accessor.py` is `n.learning.plot`: it gathers a solve's tables, and `panels.py` draws each on its
axes. `studies.py` draws the datasets of many plans. All take their colours, units, ticks and text
from `style.py`.
"""
