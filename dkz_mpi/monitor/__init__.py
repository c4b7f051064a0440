"""The state of one right-hand side's solve: x, its measurements, and the limits."""
