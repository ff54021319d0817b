"""The `pypsa-learning` command.

`main.py` lists its commands, which are in `preparing.py`, `solving.py` and `fitting.py`. They share
the flags of `arguments.py`, and write through `outputs.py`.
"""
