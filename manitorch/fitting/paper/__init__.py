"""Vural and Frossard's algorithms and their two baselines, one to a file."""
