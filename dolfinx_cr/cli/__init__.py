"""The ``dolfinx-cr`` command."""
