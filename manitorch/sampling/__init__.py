"""Choosing the samples: a file for each method, and the state that they share."""
