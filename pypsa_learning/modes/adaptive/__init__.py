"""Plans that adapt once a learning rate has shown itself. Read `run.py` first."""
