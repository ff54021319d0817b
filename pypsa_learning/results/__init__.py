"""What a user reads after a solve. All of it is reporting on the one cost function.

A solve stores `table`, `paid_costs` and `report`, and PyPSA's statistics agree with them.
`subsidies`, `accounts` and `description` are worked out when they are asked for.
"""
