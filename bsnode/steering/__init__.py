"""What steers Table I's four steps: `step(state, news) -> (state, effects)`, on frozen values.

Each BS sends a sheet that says what its beams deliver. `view` gathers sheets, `model` hands them to
the engine, and `plan` chooses the next duals and prices. `corrections` makes the model
agree with what users measure, and `admission` decides whom to serve. `steering` holds the table of
states and the step, and `tuning` the tuned numbers.
"""
