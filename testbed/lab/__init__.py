"""Networks from Python: `simulate`, and `Network` with its two kinds of wiring."""
