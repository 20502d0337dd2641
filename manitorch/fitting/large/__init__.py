"""Placing thousands of samples, in a time that grows only with their number."""
