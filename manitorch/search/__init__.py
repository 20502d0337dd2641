"""Exact nearest-template search, and projection of signals on a manifold."""
