"""Navier-Stokes flow, steady and in time."""
