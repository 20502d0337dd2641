"""Finding a pattern's copies in a scene: a ``plan`` made once, and a ``search`` that follows it.

A pose here is ``(angle, x, y, scale)``, where x and y place the pattern's pivot in the scene.
"""
