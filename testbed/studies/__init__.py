"""Sweeps: one run for each drop at each point of a grid.

`grid` sets the keys, `plan` lists the runs, `running` does one in a worker, and `table` keeps the
rows. `summary` and `report` show them, and `sweeping` puts it all together.
"""
