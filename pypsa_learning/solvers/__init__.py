"""The solvers, behind one interface. Nothing here imports PyPSA.

Read `interface` first. `selection` picks the solver, and `option_names` holds what each calls its
options. The other files drive one solver each, or hold what the drivers share.
"""
