"""Error estimates, and the refinement that they steer."""
