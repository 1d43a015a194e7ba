"""What is run, and which ratios are compared with which targets."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from benchmarks.flow import WARM_UP

#: Seconds after which a run of a peer is stopped: for a steady flow, and in time.
PEER_LIMIT, PEER_LIMIT_IN_TIME = 60, 600


@dataclass(frozen=True)
class Case:
    """One solver on the unit square or cube with n cells per side, or on 2D-3 with n steps.

    A run that takes more than ``limit`` seconds is stopped, and counts with that time.
    """

    label: str
    function: str
    dim: int
    degree: int
    n: int
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    ranks: int = 1
    repeats: int = 1
    limit: int | None = None

    @property
    def problem(self) -> str:
        names = {"cylinder": "2D-3", "step": "step", "duct": "3D-1Z"}
        names = {"womersley": "Womersley"} | names
        return next((v for k, v in names.items() if k in self.function), f"{self.dim}D")

    @property
    def name(self) -> str:
        ranks = f", {self.ranks} ranks" if self.ranks > 1 else ""
        graded = " graded" if self.options.get("graded") else ""
        return f"{self.problem} p={self.degree} n={self.n}{graded} {self.label}{ranks}"


@dataclass(frozen=True)
class Target:
    """A bound on a figure of the best of ``cases``, divided by that of ``reference`` if given."""

    title: str
    figure: str
    cases: tuple[Case, ...]
    reference: Case | None
    least: float = 0.0
    most: float = float("inf")
    peers: bool = False


def ours(dim: int, degree: int, n: int, label: str = "dolfinx_cr", **options: Any) -> Case:
    return Case(label, "fenics_solvers.crouzeix_raviart", dim, degree, n, options)


def peer(label: str, function: str, *size: int, repeats: int = 5, **options: Any) -> Case:
    dim, degree, n = size
    return Case(label, function, dim, degree, n, options, repeats=repeats, limit=PEER_LIMIT)


def taylor_hood(dim: int, degree: int, n: int, factor: str, repeats: int = 2) -> Case:
    label = f"Taylor-Hood MUMPS {'LU' if factor == 'lu' else 'LDLT'}"
    return peer(label, "fenics_solvers.monolithic", dim, degree, n, repeats=repeats, factor=factor)


def ngsolve(degree: int, n: int, **options: Any) -> tuple[Case, ...]:
    """In 2D; Scott-Vogelius locks at degree 2."""
    hdg, scott_vogelius = (
        peer(f"NGSolve {label}", f"ngsolve_solvers.{name}", 2, degree, n, repeats=9, **options)
        for label, name in [("HDG", "hdg"), ("Scott-Vogelius", "scott_vogelius")]
    )
    # At degrees 4 and 5, HDG takes twice as long as the other.
    return (hdg,) if degree == 2 else (replace(hdg, repeats=2 if degree < 6 else 9), scott_vogelius)


def faster(title: str, peers: tuple[Case, ...], base: Case, least: float = 0.0) -> Target:
    return Target(f"{title} time / ours", "seconds", peers, base, least, peers=True)


def robustness_cost(dim: int, degree: int, n: int) -> Target:
    plain, robust = (
        replace(
            ours(dim, degree, n, label, pressure_robust=flag, quadrature_degree=None), repeats=2
        )
        for label, flag in (("default quadrature", False), ("pressure-robust", True))
    )
    title = f"{dim}D ({degree}, {n}): pressure-robust time / plain"
    return Target(title, "seconds", (robust,), plain, most=1.3)


def against_mumps(base: Case) -> list[Target]:
    """The same method, with MUMPS on the whole skeleton in place of the tree."""
    options = {"petsc_options": {"velocity_pc_factor_mat_solver_type": "mumps"}}
    mumps = replace(base, label="ours with MUMPS", options=options, repeats=1)
    title = f"{base.dim}D ({base.degree}, {base.n}): ours with MUMPS"
    return [
        Target(f"{title}, time / ours", "seconds", (mumps,), base, 1),
        Target(f"{title}, memory / ours", "memory_gib", (mumps,), base, 1),
        Target(f"{title}, error / ours", "error", (mumps,), base, 0.98),
    ]


def speed_2d() -> list[Target]:
    """Taylor-Hood has a coarser mesh where its error would otherwise be below ours."""
    targets = []
    for degree, n, n_stock in [(4, 96, 93), (5, 64, 60), (8, 32, 32), (2, 128, 128)]:
        base, title = replace(ours(2, degree, n), repeats=9), f"2D ({degree}, {n})"
        stock = tuple(taylor_hood(2, degree, n_stock, factor) for factor in ("lu", "cholesky"))
        targets += [
            faster(f"{title}: NGSolve", ngsolve(degree, n), base, 2.5 if degree > 2 else 7),
            faster(f"{title}: Taylor-Hood", stock, base, 4 if degree > 2 else 2),
            Target(f"{title}: Taylor-Hood memory / ours", "memory_gib", stock, base, 1),
            *against_mumps(base),
        ]
    graded = replace(ours(2, 4, 96, graded=True), repeats=9)
    return [
        *targets,
        faster("2D graded, p = 4: NGSolve", ngsolve(4, 96, graded=True), graded, 2.5),
        robustness_cost(2, 4, 96),
    ]


def speed_3d() -> list[Target]:
    """Each peer has the finest mesh on which its error is not below ours."""
    targets = []
    for degree, n, n_hdg, n_stock, repeats in [(2, 14, 14, 16, 5), (3, 11, 10, 10, 3)]:
        base, title = replace(ours(3, degree, n), repeats=repeats), f"3D ({degree}, {n})"
        hdg = peer("NGSolve HDG", "ngsolve_solvers.hdg", 3, degree, n_hdg, repeats=1)
        function, size = "fenics_solvers.taylor_hood_minres", (3, degree, n_stock)
        minres = peer("Taylor-Hood MINRES", function, *size, repeats=repeats, tolerance=1e-6)
        stock = minres, taylor_hood(*size, "cholesky", repeats=1)
        loose = replace(ours(3, degree, n, "tolerance 1e-6", tolerance=1e-6), repeats=2)
        targets += [
            faster(f"{title}: Taylor-Hood", stock, base, 6),
            faster(f"{title}: NGSolve", (hdg,), base, 1),
            faster(f"{title}, both at tolerance 1e-6: Taylor-Hood", stock, loose, 6),
            *against_mumps(base),
        ]
    return [*targets, robustness_cost(3, 2, 14)]


def own_form(form: str, *size: int, pair: str = "stable", factor: str | None = None) -> Case:
    function, options = "fenics_solvers.user_form", {"form": form, "pair": pair, "factor": factor}
    repeats = (9 if form == "oseen" else 6) if size[0] == 2 else 5
    if factor is None:
        return Case(f"{form} form", function, *size, options, repeats=repeats)
    label = f"{form} form, {'CR' if pair == 'stable' else 'Taylor-Hood'} DOLFINx {factor}"
    is_close = form == "oseen" or (size[0] == 2 and factor == "cholesky")
    return peer(label, function, *size, repeats=repeats if is_close else 2, **options)


def forms() -> list[Target]:
    """In 2D the peer is Taylor-Hood on the same mesh, and in 3D the same CR form."""
    targets = []
    for size in [(2, 2, 96), (2, 3, 64), (2, 4, 64), (2, 7, 24), (3, 2, 10), (3, 3, 7)]:
        dim, degree, n = size
        pair, least = ("taylor-hood", 2.5 if degree == 2 else 3) if dim == 2 else ("stable", 1.5)
        for form, factors in [("oseen", ["lu"]), ("stokes", ["lu", "cholesky"])]:
            base, title = own_form(form, *size), f"{dim}D ({degree}, {n}), {form} form"
            stock = tuple(own_form(form, *size, pair=pair, factor=factor) for factor in factors)
            targets += [
                Target(f"{title}: DOLFINx time / ours", "seconds", stock, base, least),
                Target(f"{title}: DOLFINx error / ours", "error", stock, base, 0.5),
            ]
        problem = replace(ours(*size), repeats=base.repeats)
        targets.append(
            Target(f"{title}: StokesProblem time / ours", "seconds", (problem,), base, 0.5)
        )
    return targets


def growth(title: str, large: Case, small: Case, time: float, memory: float) -> list[Target]:
    return [
        Target(f"{title}: {what} per unknown, 10 × the size", figure, (large,), small, most=most)
        for what, figure, most in [
            ("time", "seconds_per_unknown", time),
            ("memory", "memory_per_unknown", memory),
        ]
    ]


def direct() -> list[Target]:
    """Nested dissection takes N^1.5 operations and N log N memory in 2D, N² and N^(4/3) in 3D."""
    serial = replace(ours(2, 4, 192), repeats=9)
    targets = [
        Target(
            "2D (4, 192): time on 1 rank / on 2",
            "seconds",
            (serial,),
            replace(serial, ranks=2),
            1.5,
        )
    ]
    for dim, degree, small, large, time, memory in [
        (2, 4, 61, 192, 3.2, 1.3),
        (3, 2, 10, 22, 10, 2.2),
    ]:
        sizes = (
            replace(ours(dim, degree, n), repeats=3 if dim == 2 else 2) for n in (large, small)
        )
        targets += growth(f"{dim}D p={degree} direct", *sizes, time, memory)
    limit = Case("dsyrk", "engine.blas", 2, 1, 3000, repeats=5)
    for size in [(2, 4, 96), (2, 4, 192), (3, 2, 14), (3, 2, 22)]:
        fronts = Case("factorisation", "engine.factorisation", *size, repeats=2)
        targets.append(Target(f"{fronts.name}: rate / dsyrk's", "gflops", (fronts,), limit))
    return targets


def accuracy() -> list[Target]:
    return [
        Target(
            f"{size[0]}D {size[1:]}: H1 error / that of monolithic LU",
            "error",
            (ours(*size),),
            Case("monolithic LU", "fenics_solvers.monolithic", *size, {"pair": "stable"}),
            most=1.05,
        )
        for size in [(2, 4, 32), (2, 8, 16), (2, 8, 22), (3, 3, 4)]
    ]


def iterative() -> list[Target]:
    sizes = {2: [(110, 139, 440), (70, 88, 280), (50, 63, 200), (40, 51, 160)]}
    sizes[3] = [(11, 13, 28), (8, 9, 20), (6, 7, 15), (5, 6, 13)]
    targets = []
    for dim, by_degree in sizes.items():
        for degree, ns in enumerate(by_degree, start=1):
            small, middle, large = (
                ours(dim, degree, n, "iterative", solver="iterative") for n in ns
            )
            title = f"{dim}D p={degree} iterative"
            targets += [
                Target(
                    f"{title}: iterations, 16 × the cells", "iterations", (large,), small, most=1.25
                ),
                *growth(title, large, middle, 1.3, 1.1),
            ]
            if (dim, degree) in [(2, 4), (3, 2)]:
                targets.append(
                    Target(
                        f"{title}: time on 1 rank / on 2",
                        "seconds",
                        (large,),
                        replace(large, ranks=2),
                        1.5,
                    )
                )
    return targets


def flow_3d(label: str, function: str, degree: int, n: int, **options: Any) -> Case:
    return Case(label, f"iterative_flows.{function}", 3, degree, n, options)


def iterations() -> list[Target]:
    """On meshes of about a thousand cells, and with 12 or, in the cavity, 8 times as many."""
    targets = []
    for degree, (label, shape, options, most) in product(
        (2, 3),
        [
            ("Stokes", "pipe", {}, 100),
            ("Brinkman", "pipe", {"reaction": 1e4}, 100),
            ("Oseen, Re = 100", "pipe", {"reynolds": 100}, 100),
            ("Oseen, Re = 400", "pipe", {"reynolds": 400}, 200),
            ("Newton, Re = 100", "cavity", {"reynolds": 100}, 100),
            ("Newton, Re = 400", "cavity", {"reynolds": 400}, 200),
        ],
    ):
        small, large = (
            flow_3d(label, "linear", degree, n, shape=shape, **options) for n in (5, 11)
        )
        title = f"{label}, p={degree}: iterations"
        targets += [
            Target(title, "iterations", (small,), None, most=most),
            Target(f"{title}, 8 × the cells", "iterations", (large,), small, most=1.3),
            Target(f"{title}, 3 ranks", "iterations", (replace(small, ranks=3),), small, most=1.3),
        ]
    return targets


def scaling() -> list[Target]:
    targets = []
    for degree, middle, small, large in [(2, 16, 16, 32), (3, 12, 13, 25)]:
        form, problem = (
            replace(flow_3d(label, function, degree, middle, shape="cavity"), repeats=3)
            for label, function in [("Stokes form", "linear"), ("StokesProblem", "stokes")]
        )
        one, eighth, whole = (
            flow_3d("cavity", "cavity", degree, n) for n in (middle, small, large)
        )
        one, title = replace(one, repeats=3), f"cavity, p={degree}"
        targets += [
            Target(f"p={degree}: Stokes form / StokesProblem", "seconds", (form,), problem, most=2),
            Target(f"{title}: 1 rank / 2", "seconds", (one,), replace(one, ranks=2), 1.5),
            Target(f"{title}: 8 × the size", "seconds_per_unknown", (whole,), eighth, most=1.5),
            Target(f"{title}: kB for each unknown", "kilobytes_each", (whole,), None, most=2.5),
        ]
    return targets


def steady() -> list[Target]:
    """On the step, the peer's Newton method fails with the stages 200 and 500 alone."""
    step = Case("dolfinx_cr", "steady_flows.step", 2, 4, 70, repeats=3)
    stock = replace(step, label="Taylor-Hood MUMPS", options={"stages": [100, 200, 400, 600]})
    targets = [faster("backward step: Taylor-Hood", (stock,), step, 1 / 1.5)]
    # The field split does not converge at degree 3.
    for degree, peers in [(2, ["MUMPS", "field split"]), (3, ["MUMPS"])]:
        stocks = tuple(
            Case(f"Taylor-Hood {name}", "steady_flows.duct", 3, degree, 20, {"peer": name})
            for name in peers
        )
        duct = Case("dolfinx_cr", "steady_flows.duct", 3, degree, 20)
        targets.append(faster(f"3D-1Z, p={degree}: Taylor-Hood", stocks, duct))
    return targets


def size() -> list[Target]:
    sizes = {"10 million unknowns in 2D": (2, 4, 423), "3 million in 3D": (3, 2, 32)}
    cases = {what: ours(*size, solver="iterative") for what, size in sizes.items()}
    return [
        Target(f"GiB for {what}", "memory_gib", (case,), None, most=16)
        for what, case in cases.items()
    ]


def inf_sup() -> list[Target]:
    base = Case("inf_sup", "inf_sup_solvers.ours", 2, 4, 64, repeats=3)
    textbook = Case("inf-sup, textbook", "inf_sup_solvers.textbook", 2, 4, 64, repeats=3)
    million = replace(base, n=168, repeats=1)
    return [
        Target("inf-sup (4, 64): textbook time / ours", "seconds", (textbook,), base, 3),
        Target(
            "inf-sup (4, 64): textbook constant / ours",
            "constant",
            (textbook,),
            base,
            1 - 1e-7,
            1 + 1e-7,
        ),
        Target(
            "inf-sup: GiB for a million velocity unknowns", "memory_gib", (million,), None, most=6
        ),
    ]


def in_time(label: str, function: str, degree: int, steps: int, **options: Any) -> Case:
    return Case(label, function, 2, degree, steps, options, limit=PEER_LIMIT_IN_TIME)


def cylinder() -> list[Target]:
    """The peers' steps are near their CFL limits, and shorter ones hardly lower their errors."""
    cheapest, rough, fine, finer, finest = (
        in_time("dolfinx_cr", "cylinder.ours", degree, steps, tolerance=tolerance)
        for degree, steps, tolerance in [
            (3, 500, 0.1),
            (4, 500, 0.1),
            (4, 800, 1e-2),
            (5, 900, 3e-3),
            (6, 1400, 1e-2),
        ]
    )
    split, coupled, split_fine = (
        in_time(f"Taylor-Hood {name}", f"cylinder.{function}", 2, steps, refinements=refinements)
        for name, function, steps, refinements in [
            ("pressure correction", "pressure_correction", 12000, 1),
            ("MUMPS", "coupled", 12000, 1),
            ("pressure correction", "pressure_correction", 25000, 2),
        ]
    )
    cubic, quartic, finer_quartic, quintic = (
        in_time("NGSolve HDG", "ngsolve_cylinder.hdg", degree, steps, near=near, far=far)
        for degree, steps, near, far in [
            (3, 8000, 0.018, 0.07),
            (4, 10000, 0.025, 0.1),
            (4, 12000, 0.018, 0.07),
            (5, 14000, 0.03, 0.1),
        ]
    )
    return [
        faster("2D-3, rough, p = 3: Taylor-Hood", (split, coupled), cheapest, 3),
        faster("2D-3, rough, p = 4: Taylor-Hood", (split, coupled), rough),
        faster("2D-3, rough, p = 4: NGSolve", (cubic,), rough, 1),
        faster("2D-3, fine: NGSolve", (finer_quartic, quintic), fine, 1),
        faster("2D-3, finest: Taylor-Hood", (split_fine,), finest, 3),
        faster(
            "2D-3, finer: NGSolve at its best lift",
            (replace(quartic, repeats=3),),
            replace(finer, repeats=3),
            1,
        ),
    ]


def in_pipe(label: str, function: str, degree: int, rings: int, **options: Any) -> Case:
    return Case(label, f"womersley.{function}", 3, degree, rings, options, repeats=3)


def womersley() -> list[Target]:
    """Each has the cheapest mesh, degree, order and step that was found for its error."""
    targets = []
    for error, degree, steps, stock, least in [
        ("1e-3", 3, 16, (4, 120, 2), 1),
        ("3e-4", 4, 20, (6, 220, 3), 1.5),
    ]:
        base = in_pipe("dolfinx_cr", "ours", degree, 2, steps=steps, tolerance=0.1)
        options = {"steps": stock[1], "order": stock[2]}
        split = in_pipe(
            "Taylor-Hood pressure correction", "pressure_correction", 2, stock[0], **options
        )
        targets.append(faster(f"Womersley, error {error}: Taylor-Hood", (split,), base, least))
    limit = Case("dgemm", "engine.multiplication", 2, 1, 2000, repeats=3)
    for size in [(2, 3, 64), (2, 5, 32), (3, 2, 12), (3, 3, 8), (3, 4, 6)]:
        kernel = Case("flow kernel", "engine.flow_kernel", *size, repeats=3)
        targets.append(Target(f"{kernel.name}: rate / dgemm's", "gflops", (kernel,), limit))
    return targets


def steps() -> list[Target]:
    small, large = (in_pipe("a step", "some_steps", 2, rings, count=4) for rings in (5, 11))
    title = "a step in the pipe"
    return [
        Target(f"{title}: 1 rank / 2", "seconds", (small,), replace(small, ranks=2), 1.5),
        Target(f"{title}: 10 × the size", "seconds_per_unknown", (large,), small, most=1.5),
        Target(f"{title}: kB for each unknown", "kilobytes_each", (large,), None, most=2),
    ]


def adaptivity() -> list[Target]:
    sizes = [(2, 1, 256), (2, 2, 128), (2, 4, 96), (2, 6, 48), (3, 2, 14), (3, 3, 8)]
    large, small = (
        [Case("bound", "adaptivity.estimate", dim, p, n // k, repeats=2) for dim, p, n in sizes]
        for k in (1, 2)
    )
    loops = [Case("adaptive", "adaptivity.loop", 2, p, 10**6, repeats=1) for p in (1, 2, 3, 4)]
    return [
        *(
            Target(f"{case.name}: bound / solve", "bound_share", (case,), None, most=10)
            for case in large
        ),
        *(
            Target(
                f"{case.name}: time for each unknown / at twice the width",
                "bound_seconds_each",
                (case,),
                other,
                most=1.5,
            )
            for case, other in zip(large, small, strict=True)
        ),
        *(Target(f"{case.name}: loop / last solve", "loop_share", (case,), None) for case in loops),
    ]


def reading() -> list[Target]:
    """From 0.2 to 2 million cells, with NumPy as users have it.

    Mean times are compared: only the short run can fall wholly into a fast spell of the machine.
    """
    names = [
        "text.msh",
        "binary.msh",
        "hdf5.xdmf",
        "text.vtk",
        "packed.vtu",
        "text.mesh",
        "text.inp",
        "text.vol",
    ]
    sizes = [(name, 2, 316, 1000) for name in names] + [("binary.msh", 3, 32, 69)]
    targets = []
    for name, dim, *ns in sizes:
        small, large = (
            Case(name, "mesh_files.read", dim, 1, n, {"name": name}, repeats=count)
            for n, count in zip(ns, (8, 4), strict=True)
        )
        title = f"{dim}D {name}: mean time for 10 × the cells"
        targets.append(Target(title, "mean_seconds", (large,), small, most=12))
    return targets


def quick() -> list[Target]:
    """Every solver once, on a tiny mesh: this shows only that the benchmarks work."""
    base, inf_sup_base = ours(2, 4, 8), Case("inf_sup", "inf_sup_solvers.ours", 2, 2, 8)
    peers = (
        Case("NGSolve HDG", "ngsolve_solvers.hdg", 2, 4, 7),
        Case("NGSolve Scott-Vogelius", "ngsolve_solvers.scott_vogelius", 2, 4, 7),
        taylor_hood(2, 4, 7, "cholesky", repeats=1),
        Case(
            "Taylor-Hood MINRES", "fenics_solvers.taylor_hood_minres", 2, 4, 7, {"tolerance": 1e-9}
        ),
    )
    parallel = replace(ours(2, 4, 8, "iterative", solver="iterative"), ranks=2)
    textbook = Case("inf-sup, textbook", "inf_sup_solvers.textbook", 2, 2, 8)
    return [
        Target("peers' error / ours", "error", peers, base, 1, 5, peers=True),
        Target(
            "NGSolve's error / ours, graded",
            "error",
            (replace(ngsolve(4, 4, graded=True)[1], repeats=1),),
            ours(2, 4, 4, graded=True),
            1,
            5,
        ),
        Target(
            "factorisation",
            "gflops",
            (Case("tree", "engine.factorisation", 2, 4, 8),),
            Case("dsyrk", "engine.blas", 2, 1, 100),
        ),
        Target(
            "Oseen form: DOLFINx's error / ours",
            "error",
            (replace(own_form("oseen", 2, 3, 8, factor="lu"), repeats=1),),
            replace(own_form("oseen", 2, 3, 8), repeats=1),
            0.999,
            1.001,
        ),
        Target(
            "adaptive run", "loop_share", (Case("adaptive", "adaptivity.loop", 2, 2, 2000),), None
        ),
        Target(
            "the start of 2D-3",
            "seconds",
            (
                in_time(
                    "pressure correction", "cylinder.pressure_correction", 2, WARM_UP, refinements=0
                ),
                in_time("MUMPS", "cylinder.coupled", 2, WARM_UP, refinements=0),
                in_time("NGSolve", "ngsolve_cylinder.hdg", 2, WARM_UP, near=0.03, far=0.1),
            ),
            in_time("dolfinx_cr", "cylinder.ours", 2, WARM_UP, tolerance=0.1),
        ),
        Target(
            "iterations in a pipe",
            "iterations",
            (flow_3d("Stokes", "linear", 2, 4, shape="pipe"),),
            None,
            most=100,
        ),
        Target(
            "the step in creeping flow",
            "seconds",
            (Case("Taylor-Hood", "steady_flows.step", 2, 2, WARM_UP, {"stages": [1]}),),
            Case("dolfinx_cr", "steady_flows.step", 2, 2, WARM_UP),
        ),
        Target(
            "a pipe in time",
            "seconds",
            (
                replace(
                    in_pipe("Taylor-Hood", "pressure_correction", 2, WARM_UP, steps=99, order=3),
                    repeats=1,
                ),
                replace(in_pipe("a step", "some_steps", 2, WARM_UP, count=1), repeats=1),
            ),
            None,
        ),
        Target("iterative error / direct", "error", (parallel,), base, 0.999, 1.001),
        Target(
            "textbook constant / ours", "constant", (textbook,), inf_sup_base, 1 - 1e-7, 1 + 1e-7
        ),
    ]


SUITES = {
    suite.__name__: suite
    for suite in (
        cylinder,
        womersley,
        steps,
        speed_2d,
        speed_3d,
        forms,
        adaptivity,
        direct,
        accuracy,
        inf_sup,
        iterative,
        iterations,
        scaling,
        steady,
        size,
        reading,
    )
}
