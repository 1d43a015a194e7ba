"""Parallel, geometric and PETSc helpers that the other subpackages share."""
