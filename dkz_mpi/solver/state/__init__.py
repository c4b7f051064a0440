"""The state of the solve for one right-hand side. Each part of it has one owner."""
