"""Cell matrices and dof maps in, solutions out. Nothing here knows what the equations mean."""
