"""The experience curve and the exact cost. Imports neither PyPSA nor linopy."""
