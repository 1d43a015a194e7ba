"""Meshes, flows and independent solvers that the tests share."""
