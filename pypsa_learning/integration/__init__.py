"""What we replace in PyPSA and linopy. `patches` lists it all."""
