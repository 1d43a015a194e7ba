"""What one does with a function: projections, conversions and values at points."""
