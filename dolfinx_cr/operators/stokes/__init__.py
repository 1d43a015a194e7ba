"""The Stokes operator from tables on the reference cell, without a form compiler."""
