"""Fit d to the dips along each curve λ = k̂·d."""
