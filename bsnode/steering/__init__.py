"""What steers Table I's four steps: one model of the network, which all its BSs share.

Each BS sends a sheet that says what its beams deliver. `view` gathers sheets, `model` turns them
into duals, powers and blame, and `prices` keeps the caps. `steering` holds the states and the step,
`admission` decides whom to serve, and `limiter` what may go on air meanwhile. Where no model can
be had, `squeeze` finds a price from measurements. `tuning` holds every tuned number.
"""
