"""The steps that only the pose of a 3-D object in a photograph needs."""
