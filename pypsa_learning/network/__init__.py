"""Into PyPSA's model and back, and the patches that get us there."""
