"""Array mathematics that the solver and the base stations share.

Pencils, gains, the linear coupling of powers and duals, and one cell's update. Nothing here knows
of a `Problem` or a file.
"""
