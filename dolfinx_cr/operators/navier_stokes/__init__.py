"""The Navier-Stokes equations on tabulated shape functions."""
