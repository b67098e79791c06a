"""Results, progress and advice for people: on the terminal, and in result files."""
