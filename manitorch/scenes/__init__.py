"""Finding a pattern's instances in a scene: a ``plan`` made once, and a ``search`` that follows it.

A pose is a row of parameters of a ``Warp``. It maps points, measured from the pattern's pivot (its
centre of rotation), to the scene's pixels.
"""
