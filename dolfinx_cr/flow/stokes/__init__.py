"""The Stokes problem and its solvers."""
