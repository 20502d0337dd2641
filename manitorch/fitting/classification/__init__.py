"""Several classes: the ``distance_table`` of all their methods, and auto's ``annealing``."""
