"""Many cases of one study, each with other learning parameters.

`run` has `sweep` itself. `cases` lists the cases and turns their outcomes into a dataset, `job`
solves one, and `schedule` hands them to the workers. `store` finds those that were saved before,
and `regret` prices each plan in every case.
"""
