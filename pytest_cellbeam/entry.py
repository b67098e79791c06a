"""The entry point `cellbeam`. pytest refuses one module under two names, so this only points on.

Then `-p cellbeam` and `-p pytest_cellbeam` both work, and so does `no:` with either.
"""

pytest_plugins = ["pytest_cellbeam"]
