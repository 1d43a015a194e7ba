"""Dirichlet values, the gauge, free constants and net flux."""
