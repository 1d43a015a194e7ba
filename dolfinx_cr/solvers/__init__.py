"""The outer iteration, Newton's method, and the preconditioners that they use."""
