"""When x is a least-squares solution, and how far it can be trusted."""
