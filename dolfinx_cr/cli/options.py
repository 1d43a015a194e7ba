"""The subcommands and their options. Nothing here loads DOLFINx, so that help comes at once."""

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os.path import isfile
from pathlib import Path
from typing import Any, NoReturn

from dolfinx_cr import __version__
from dolfinx_cr.common.catalogue import (
    BUILTIN_MESHES,
    MAX_DEGREE,
    PAIRS,
    PICTURE_SUFFIXES,
    VARIANTS,
)
from dolfinx_cr.common.versions import dolfinx_version

CONDITIONS = {
    "velocity": ("NAME=UX,UY", "a given velocity"),
    "traction": ("NAME=TX,TY", "a given traction"),
    "outflow": ("NAME", "the natural condition: zero traction"),
    "pressure": ("NAME=P", "a given pressure over the density, without a tangential velocity"),
    "inflow": (
        "NAME=RATE",
        "a flow rate into the domain: a formula, or [FACTOR*]FILE with times and rates",
    ),
    "windkessel": (
        "NAME=R,C,RD,PD,P0",
        "an outlet with a resistance and, if given, a compliance, a distal resistance, a distal "
        "pressure and an initial pressure",
    ),
    "slip": ("NAME[=LENGTH]", "a wall along which the fluid slides; without a length, freely"),
    "no-slip": ("NAME", "a wall; the default on the boundary"),
}
_NEEDS = {"--end": "--navier-stokes", "--max-unknowns": "--adapt"} | dict.fromkeys(
    [
        "--initial",
        "--step",
        "--tolerance",
        "--max-step",
        "--frames",
        "--checkpoint-every",
        "--restart",
        "--period",
        "--average-from",
    ],
    "--end",
)
_EXCLUSIONS = [
    ("--navier-stokes", "--pressure-robust"),
    ("--guaranteed", "--navier-stokes"),
    ("--guaranteed", "--no-estimate"),
    ("--adapt", "--end"),
    ("--adapt", "--no-estimate"),
    ("--step", "--tolerance"),
    ("--step", "--max-step"),
]
#: Abbreviations that scripts may use, though later options have made them ambiguous.
_SHORT = {"--t": "--traction", "--i": "--initial", "--in": "--initial", "--a": "--adapt"} | {
    "--pressure"[:length]: "--pressure-robust" for length in range(4, 11)
}
_MESH_HELP = (
    "a file of Gmsh, XDMF, VTK, Medit, Abaqus, Netgen or a format of meshio; or NAME:N for a "
    f"built-in mesh ({', '.join(BUILTIN_MESHES)})"
)


class UsageError(Exception):
    """The command line is wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _degrees(text: str) -> list[int]:
    """Degrees written as 4, 1-6 or 1,3,5."""
    found: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})(?:(?:-|:|\.\.)([0-9]{1,18}))?\s*", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a positive integer, or a rising range such as 1-6"
            )
        if last > max(MAX_DEGREE.values()):
            raise argparse.ArgumentTypeError(
                f"{last} is past the limit of {MAX_DEGREE['triangle']} in 2D and "
                f"{MAX_DEGREE['tetrahedron']} in 3D"
            )
        found |= set(range(first, last + 1))
    return sorted(found)


def _one_degree(text: str) -> int:
    degree, *others = _degrees(text)
    if others:
        raise argparse.ArgumentTypeError("give a single degree")
    return degree


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        advice = "; write a decimal point, not a decimal comma" * ("," in text)
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{advice}") from None


def _positive(text: str) -> float:
    if not 0 < (value := _number(text)) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} must be positive and finite")
    return value


def _count(text: str) -> int:
    if not (value := _positive(text)).is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number")
    return int(value)


def _add_plot(parser: argparse.ArgumentParser, what: str, *, by_default: bool) -> None:
    text = f"{what} ({', '.join(PICTURE_SUFFIXES)})"
    parser.add_argument("--plot", nargs="?", const="", metavar="FILE", help=text)
    if by_default:
        parser.add_argument("--no-plot", action="store_true", help="draw no picture")


def _add_periodic(parser: argparse.ArgumentParser) -> None:
    text = "join two sides; alone, those that the file links; 'no' leaves its links unused"
    parser.add_argument(
        "--periodic", nargs="?", const="", action="append", metavar="NAME,NAME", help=text
    )


def _check(parser: argparse.ArgumentParser) -> None:
    _add_periodic(parser)
    text = "nearness up to which a place is nearly critical (default 0.1)"
    parser.add_argument("--near", type=_number, default=0.1, help=text)


def _infsup(parser: argparse.ArgumentParser) -> None:
    _add_periodic(parser)
    add = parser.add_argument
    add("--degree", "-p", type=_degrees, required=True, help="velocity degrees: 4, 1-6 or 1,3,5")
    add("--pair", "--variant", choices=PAIRS, default="basic", help="default: basic CR")
    add("--outflow", action="append", default=[], metavar="NAME", help="a boundary that is no wall")
    add("--norm", choices=("seminorm", "full"), default="seminorm", help="broken H1 (semi)norm")
    add(
        "--threshold", type=_number, default=1e-5, help="a mode below it is spurious (default 1e-5)"
    )
    _add_plot(parser, "draw the worst pressure mode, and the constant by degree", by_default=False)


def _solve(parser: argparse.ArgumentParser) -> None:
    _add_periodic(parser)
    add = parser.add_argument
    add("--degree", "-p", type=_one_degree, required=True, help="velocity degree")
    add("--force", default="0", metavar="FX,FY", help="formulas in x, y, z (default 0)")
    text = "kinematic; a formula in x, y, z or, with --navier-stokes, the shear 'rate' (default 1)"
    add("--viscosity", default="1", metavar="NU", help=text)
    add("--variant", choices=VARIANTS, default="stable", help="matters in 3D (default stable)")
    add("--pressure-robust", action="store_true", help="keep gradient forces out of the velocity")
    add("--symmetric-gradient", action="store_true", help="use the strain in the viscous term")
    add("--solver", choices=("auto", "direct", "iterative"), default="auto")
    add(
        "--flux-tolerance",
        type=_number,
        default=1e-6,
        help="relative net flux to remove, not refuse",
    )
    add("--output", "-o", type=Path, metavar="FILE", help=".pvd or .bp (default MESH_solve.pvd)")
    _add_plot(
        parser, "the picture, by default beside the output; in 3D of a slice", by_default=True
    )
    add("--navier-stokes", action="store_true", help="add convection; steady unless --end is given")
    add("--wall-shear", metavar="NAME", help="write the shear stress on this boundary")
    add = parser.add_argument_group("errors of a steady flow").add_argument
    add(
        "--adapt", type=_positive, metavar="TOLERANCE", help="refine until the estimate is so small"
    )
    add("--max-unknowns", type=_count, metavar="N", help="the limit for --adapt (default 1e6)")
    add("--guaranteed", action="store_true", help="use the proven bound in place of the estimate")
    add("--no-estimate", action="store_true", help="skip the estimate")
    add = parser.add_argument_group("Navier-Stokes flow in time; formulas may use t").add_argument
    add("--end", type=_positive, metavar="T", help="run from t = 0 to this time")
    add("--initial", metavar="UX,UY", help="the velocity at t = 0 (default 0)")
    add("--step", type=_positive, help="a fixed step; by default the steps are chosen")
    add("--tolerance", type=_positive, help="the relative error for chosen steps (default 1e-4)")
    add("--max-step", type=_positive, help="the longest chosen step (default T / 25)")
    add("--frames", type=_count, metavar="N", help="the most steps in the series (default 100)")
    add(
        "--checkpoint-every",
        type=_count,
        metavar="N",
        help="save the run after every N steps, and at its end",
    )
    add(
        "--restart",
        nargs="?",
        const="",
        metavar="FILE",
        help="go on from a checkpoint, by default that beside the output",
    )
    text = "repeat the files of --inflow with this period; alone, with the span of their times"
    add("--period", nargs="?", const="", metavar="T", help=text)
    text = "average the wall shear stress from this time (default: the first step)"
    add("--average-from", type=_positive, metavar="T", help=text)
    group = parser.add_argument_group(
        "conditions, by boundary name or number; on an overlap the later counts"
    )
    for kind, (metavar, text) in CONDITIONS.items():
        group.add_argument(
            *[f"--{kind}", *["--dirichlet"] * (kind == "velocity")],
            dest="conditions",
            action="append",
            default=[],
            type=partial(lambda kind, text: (kind, text), kind),
            metavar=metavar,
            help=text,
        )


def _check_combination(arguments: argparse.Namespace) -> None:
    """Refuse options of ``solve`` that would have no effect."""
    given = {
        f"--{name.replace('_', '-')}"
        for name, value in vars(arguments).items()
        if value not in (None, False)
    }
    for option, needed in _NEEDS.items():
        if option in given and needed not in given:
            raise UsageError(f"{option} needs {needed}")
    if "--average-from" in given and "--wall-shear" not in given:
        raise UsageError("--average-from needs --wall-shear")
    if "--average-from" in given and arguments.average_from >= arguments.end:
        raise UsageError("--average-from must come before --end")
    for pair in _EXCLUSIONS:
        if given.issuperset(pair):
            raise UsageError(f"{' and '.join(pair)} do not go together; leave out one of them")


def _convergence(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--degree",
        "-p",
        type=_degrees,
        default=[2],
        help="one for an h study, a range for a p study",
    )
    add("--study", choices=("h", "p"), help="h with a range of degrees refines for each of them")
    add("--levels", type=int, default=4, help="meshes in an h study (default 4)")
    add("--pressure-robust", action="store_true", help="use the pressure-robust method")
    _add_plot(parser, "where the plot of the errors goes", by_default=True)


@dataclass(frozen=True)
class Command:
    """A subcommand; the module of the same name carries it out."""

    summary: str
    add_options: Callable[[argparse.ArgumentParser], None]
    examples: list[str]
    default_mesh: str | None = None


COMMANDS = {
    "check": Command(
        "Describe a mesh: size, boundaries, quality, critical places, and what the theory covers.",
        _check,
        ["check channel.msh", "check square-crossed:4 --near 0.05 --json"],
    ),
    "infsup": Command(
        "Compute the inf-sup constant of a pair of spaces, for one degree or several.",
        _infsup,
        [
            "infsup channel.msh --degree 4",
            "infsup square-crossed:4 --degree 1-6 --pair scott-vogelius --plot",
            "infsup cube:2 --degree 2 --variant stable --json",
        ],
    ),
    "solve": Command(
        "Solve a flow problem, print fluxes and forces, and write the solution.",
        _solve,
        [
            'solve channel.msh --degree 4 --velocity "inlet=y*(0.41-y),0" --outflow outlet',
            "solve square:16 --degree 3 --velocity top=1,0 --output cavity.pvd",
            'solve cube:3 --degree 2 --force "0,0,sin(pi*x)^2" --viscosity 0.01',
            "solve square:8 -p 2 --periodic left,right --force 1,0 --slip top=0.1",
            "solve square:8 -p 2 --inflow left=1 --windkessel right=100 --wall-shear top",
            "solve lshape:2 --degree 3 --force y,-x --adapt 1e-3",
            "solve square:8 -p 3 --navier-stokes --viscosity 0.01 --velocity "
            '"top=sin(t),0" --end 5',
        ],
    ),
    "convergence": Command(
        "Measure errors and rates on a manufactured solution, under refinement in h or in p.",
        _convergence,
        ["convergence --degree 3 --plot", "convergence lshape:2 --degree 1-10"],
        default_mesh="square:2",
    ),
}


def _with_examples(examples: list[str]) -> dict[str, Any]:
    epilog = "\n  ".join(["examples:", *(f"dolfinx-cr {example}" for example in examples)])
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dolfinx-cr",
        description="Crouzeix-Raviart elements of any degree for incompressible flow.",
        **_with_examples([command.examples[0] for command in COMMANDS.values()]),
    )
    version = f"dolfinx-cr {__version__} (DOLFINx {dolfinx_version()})"
    parser.add_argument("--version", action="version", version=version)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        texts: dict[str, Any] = {"help": command.summary, "description": command.summary}
        subparser = subparsers.add_parser(name, **texts, **_with_examples(command.examples))
        text = _MESH_HELP + f"; by default {command.default_mesh}" * bool(command.default_mesh)
        subparser.add_argument("mesh", metavar="MESH", help=text).required = False
        subparser.add_argument(
            "--facets",
            metavar="FILE",
            nargs="+",
            action="extend",
            default=[],
            help="further files, with facets; one without tags is a boundary with its name",
        )
        subparser.add_argument("--array", metavar="NAME", help="the cell data that hold the tags")
        subparser.add_argument("--json", action="store_true", help="print the results as JSON")
        command.add_options(subparser)
    return parser


def _attach_values(words: Sequence[str]) -> list[str]:
    """Write ``--force -y,x`` as one word, or argparse would take the value for an option."""
    takers, result = (
        ["--force", "--viscosity", "--initial", "--dirichlet", *(f"--{k}" for k in CONDITIONS)],
        list[str](),
    )
    for word, following in zip(words, [*words[1:], ""], strict=False):
        name, sign, value = word.partition("=")
        is_named = "=" in following and not following.startswith("-") and not isfile(following)
        if not (name == "--pressure" and (sign or is_named)):
            word = _SHORT.get(name, name) + sign + value
        if result and result[-1] in takers and word.startswith("-") and not word.startswith("--"):
            result[-1] += f"={word}"
        else:
            result.append(word)
    return result


def _period(arguments: argparse.Namespace) -> float | bool:
    """As ``read_waveform`` takes it."""
    try:
        return _positive(arguments.period) if arguments.period else arguments.period is not None
    except argparse.ArgumentTypeError as error:
        if arguments.mesh is not None:
            raise UsageError(f"argument --period: {error}") from None
    arguments.mesh = arguments.period  # As in: solve --period MESH.
    return True


def _periodic(arguments: argparse.Namespace) -> bool | list[tuple[str, str]] | None:
    """As ``read_mesh`` takes it."""
    if (texts := getattr(arguments, "periodic", ["no"])) is None:
        return None
    if arguments.mesh is None and len(texts) == 1 and texts != ["no"]:
        arguments.mesh, texts = texts[0] or None, [""]  # As in: check --periodic MESH.
    if texts in ([""], ["no"]):
        return texts == [""]
    pairs = [[name.strip() for name in re.split("[,=]", text)] for text in texts]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise UsageError("give --periodic alone, or each time with two names, as in left,right")
    return [(first, second) for first, second in pairs]


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments; ``--help`` and ``--version`` print and exit."""
    arguments = _parser().parse_args(_attach_values(words))
    if arguments.command == "solve":
        _check_combination(arguments)
        arguments.period = _period(arguments)
    plot = getattr(arguments, "plot", None)
    if arguments.mesh is None and plot and Path(plot).suffix.lower() not in PICTURE_SUFFIXES:
        arguments.mesh, arguments.plot = plot, ""  # As in: infsup --plot MESH.
    arguments.periodic = _periodic(arguments)
    if arguments.mesh is None and len(arguments.facets) > 1:
        arguments.mesh = arguments.facets.pop()  # As in: check --facets FILE MESH.
    arguments.mesh = arguments.mesh or COMMANDS[arguments.command].default_mesh
    if arguments.mesh is None:
        raise UsageError(f"give a MESH (see dolfinx-cr {arguments.command} --help)")
    return arguments
