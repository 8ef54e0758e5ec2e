"""Asking bmake what a composed port means."""
