"""Approximate and exact inverses of ``A^H A``. `base` has what they have in common."""
