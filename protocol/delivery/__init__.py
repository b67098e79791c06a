"""Keeps each peer's newest values in step, over a path that loses, repeats and reorders."""
