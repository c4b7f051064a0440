"""From what the caller gave to blocks of rows, right-hand sides and a first estimate."""
