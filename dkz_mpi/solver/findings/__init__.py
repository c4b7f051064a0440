"""What a `Solver` finds out about A, and keeps from one solve to the next."""
