"""One file for each iteration. Each improves the monitor's x, and returns a status."""
