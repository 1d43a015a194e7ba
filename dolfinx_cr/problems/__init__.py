"""The problems for users' own forms, with the interface of DOLFINx's classes."""
