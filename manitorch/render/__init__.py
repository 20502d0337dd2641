"""Image formation in torch: warps of a pattern and views of a mesh."""
