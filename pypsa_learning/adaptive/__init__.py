"""Kept for the import path `pypsa_learning.adaptive.plan`."""
