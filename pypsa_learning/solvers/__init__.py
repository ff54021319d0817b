"""One interface, and a file for each solver. Never imports PyPSA."""
