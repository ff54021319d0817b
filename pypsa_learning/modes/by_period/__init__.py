"""A pathway solved with room for one period only. Read `run.py` first."""
