"""Inf-sup constants, and the constructions of the papers that explain them."""
