"""Putting trees on disk by writing only their differences: the output, and the tree cache."""
