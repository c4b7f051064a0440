"""Vectors that are split over the ranks, and the two routes by which they disperse and pool."""
