"""Hold each period of a pathway against its own network.

This is the check on the joining, so it imports none of it: it reads both sides through PyPSA,
and knows only what docs/pathway-rules.md says.
"""
