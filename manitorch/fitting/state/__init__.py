"""What the methods share: a run's settings, its ranks, its signals and the table of distances."""
