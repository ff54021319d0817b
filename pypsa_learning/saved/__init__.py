"""Work that outlives a call, and the test of whether it still fits what is to be solved.

`inputs` says what decides a result. `checkpoint`, `least_cost` and the sweeps' folders of
`case_files` keep work under digests of that, and `legacy` recognises those of earlier releases.
"""
