"""Ways to apply about the inverse of ``A^H A``. `face` says what they have in common."""
