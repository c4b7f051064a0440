"""One call of ``solve``, from the laid-out system to the result."""
