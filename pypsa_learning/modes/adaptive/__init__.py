"""Plans that adapt once a learning rate has shown itself. Read `plan.py` first."""
