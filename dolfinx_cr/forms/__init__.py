"""A user's own UFL forms, solved with the speed and the checks of the Stokes solver."""
