"""Finding what is nearest: a template, or a point of a manifold."""
