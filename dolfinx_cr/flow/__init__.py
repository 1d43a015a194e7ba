"""Flow problems, and the quantities that are computed from their solutions."""
