"""Crystals whose lattice turns or strains from place to place.

Bends:

1. Test (`detection`). Two halves of the reflections each measure how the beam tilts in every pixel.
   Noise and other grains move them independently, so they must agree, in a few views and again in
   many. Small tilts could be a flaw of the dip model, and those that a pinhole's fan would explain
   do not count.
2. Unless the grain is strained inside too, each node of a grid takes the rotation that its rays
   bear out at all angles (`backprojection`).
3. The rotations, the mosaic spread and the pulse are fitted to all rays' spectra (`turning`). Finer
   passes follow for as long as a rough field still sharpens.
4. Each pixel loses its own dips. What is left of a bent crystal gives no further grain: it is known
   by lying mostly inside it, or by being thin, and by being turned little farther than its parts.
5. The pattern is moved to the mean lattice (`straightening`), and the judge reads that.

A voxel's error joins the scatter of the fit's last steps and the difference from its neighbours.
The mean rests on the grain's shape, so its error includes the field's gradient times the error of
the grain's centre, and a little of what no gradient gives.

Strain (`straining`, `tomography`):

1. What evenly strained dips leave is tried against a gradient and a curvature of all nine values.
2. The field is a sum of polynomials, orthonormal over the rebuilt body. The dips are drawn again
   through it until it settles. Turns that no polynomial gives are still fitted node by node.
3. The degree rises while the top two hold much of the field. Each degree's noise comes from how the
   views disagree, and its prior from its own power. No view's mean is used, so a loose stage does
   not bear on the field.
4. It is kept if it is significant, and large beside the dips' width and the error of the rotations.

A voxel's error joins the fit's covariance, the top two degrees for all that was left out, and a
share of the field for the blur of the body's outline.
"""
