"""When x is a least-squares solution, how accurate it is, and its standard errors."""
