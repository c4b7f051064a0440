"""The default method: which iteration runs when, and which preconditioner is worth making."""
