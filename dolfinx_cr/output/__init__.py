"""What leaves the package: files for ParaView, and pictures."""
