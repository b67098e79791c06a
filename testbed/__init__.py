"""What surrounds the nodes.

`deploy` and `containers` lay a network out, `runners` and `chaos` run it, and `judging` says what
it has reached. `output`, `figures` and `dashboard` show that, `experiments` redraws the paper, and
`cli` is the `cellbeam` command.
"""
