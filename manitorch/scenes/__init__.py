"""Finding a pattern's copies in a scene: a ``plan`` made once, and a ``search`` that follows it.

A pose is a row of parameters of a ``Warp``, which maps points about the pattern's pivot to the scene.
"""
