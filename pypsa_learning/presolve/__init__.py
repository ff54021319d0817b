"""Reductions of a program, each with its postsolve."""
