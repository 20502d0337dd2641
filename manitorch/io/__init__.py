"""Reading images and meshes from files."""
