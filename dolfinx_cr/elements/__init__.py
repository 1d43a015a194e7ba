"""The Crouzeix-Raviart elements on the reference cell."""
