"""Operators as sums of terms: those of a UFL form, of Stokes flow, and of convection."""
