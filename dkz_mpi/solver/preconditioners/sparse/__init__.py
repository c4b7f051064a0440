"""The sparse factor over the ranks, as a preconditioner."""
