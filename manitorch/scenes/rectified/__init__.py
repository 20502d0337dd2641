"""The search for tilted patterns and by edges, which compares in the pattern's own frame.

A plain search filters the scene once, since a blur looks the same at any angle. Tilt and gradient
directions do not, so this one rectifies a window for each pose, and filters that.

A pose is a homography whose last entry is 1. It maps points, measured from the centre of the box
around the pattern's mask, to the scene's pixels.
"""
