"""What a user reads after a solve. All of it is reporting on the one cost function.

A solve stores `table`, `costs` and `report`, and `paid_costs` makes PyPSA's statistics agree with
them. `subsidies`, `accounts` and `description` are worked out when they are asked for.
"""
