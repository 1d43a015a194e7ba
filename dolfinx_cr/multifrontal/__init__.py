"""A multifrontal solver for sums of cell matrices: the tree, its fronts, and the interface."""
