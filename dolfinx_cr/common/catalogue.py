"""The names and limits that the command line lists. Nothing here needs DOLFINx."""

#: Highest degree by cell. Beyond it Basix may not recognise the dof permutations.
MAX_DEGREE = {"triangle": 20, "tetrahedron": 10}
VARIANTS = ("basic", "stable")
PAIRS = (
    *VARIANTS,
    *("minimal", "maximal", "printed", "scott-vogelius", "taylor-hood", "mini", "equal-order"),
)
#: Cells per square or cube of the grid, by name.
BUILTIN_MESHES = {
    "square": 2,
    "square-right": 2,
    "square-left": 2,
    "square-left-right": 2,
    "square-right-left": 2,
    "square-crossed": 4,
    "lshape": 6,
    "cube": 6,
}
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
