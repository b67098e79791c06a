"""`cellbeam compare`: `entries` scores the methods, `table` prints and `figure` draws."""
