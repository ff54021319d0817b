"""All that differs between versions of PyPSA, linopy and HiGHS."""
