"""Frames and axes. The laboratory frame is NeXus's: z along the beam, y up, right-handed."""
