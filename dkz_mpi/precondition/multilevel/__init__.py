"""Smoothed aggregation over the ranks, for networks whose factor would be too full."""
