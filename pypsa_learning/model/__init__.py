"""Into PyPSA's linopy model, and back out of it."""
