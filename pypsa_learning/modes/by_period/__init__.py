"""Foresight for studies that have room for one period only."""
