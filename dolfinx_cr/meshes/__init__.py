"""Mesh files and built-in meshes, cleaned and distributed."""
