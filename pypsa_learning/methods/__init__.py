"""The ways to find a plan and to prove its gap, all on matrices."""
