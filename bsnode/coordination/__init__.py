"""What directs Table I's four steps: `step(state, news) -> (state, effects)`, on frozen values.

Each BS sends a gain report, which says what its beams deliver. `view` gathers the reports, `model`
hands them to the engine, and `plan` chooses the next duals and prices. `corrections` makes the
model agree with what users measure, `admission` decides whom to serve, and `association` where.
`states` holds the table of transitions, and `tuning` the tuned numbers.
"""
