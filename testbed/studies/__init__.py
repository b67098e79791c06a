"""Sweeps: one run for each drop at each point of a grid.

`grid` sets the keys, `plan` lists the runs, `running` does them in a worker, and `table` keeps the
rows in its `layout`. `kept` reads those of an earlier file back, through `records` and `cells`, if
they have the sweep's `identity`. `summary` and `report` show them, and `sweeping` joins it all.
`methods` finds the baselines and users' functions, and `designing` judges what they give.
"""
