"""Spatial branch and bound, on a master LP of Lagrangian cuts."""
