"""The ways to solve other than the whole model at once. Each supplies its search to `solve.py`."""
