"""What one does with a space or a function: conditions, the gauge, projections, conversions."""
