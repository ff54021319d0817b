"""All that differs between versions of PyPSA, linopy and HiGHS.

A feature is detected by its presence, not by a version number. Nothing here may fail on import,
whatever version is installed: `support` says what is missing, once learning is used.
"""
