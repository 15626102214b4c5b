"""Densities and priors, in forms that are cheap to differentiate."""
