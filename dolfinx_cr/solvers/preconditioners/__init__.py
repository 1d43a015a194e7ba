"""Approximate inverses of a system, all with one interface."""
