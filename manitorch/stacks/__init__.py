"""Registering the frames of a stack to a reference, with the pyramid and alignment of ``scenes``.

A pose is a row of parameters of a ``Warp``. It maps points, measured from the reference's centre,
to a frame's pixels.
"""
