"""What follows from fixed beams. The central solver, each BS and the judges all use it.

`constraints` lists the linear limits on power. `point` gives duals, powers, the balance and blame.
`curvature` says how beams turn with the prices, and `prices` takes the step on them.
`agreeing` lets BSs take the same step apart.
`correction` makes a model agree with measurements.
"""
