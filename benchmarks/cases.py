"""What is run, and which ratios are compared with which targets."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Case:
    """One solver on the unit square or cube with n cells per side."""

    label: str
    function: str
    dim: int
    degree: int
    n: int
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    ranks: int = 1
    repeats: int = 1

    @property
    def name(self) -> str:
        ranks = f", {self.ranks} ranks" if self.ranks > 1 else ""
        return f"{self.dim}D p={self.degree} n={self.n} {self.label}{ranks}"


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


def taylor_hood(dim: int, degree: int, n: int, factor: str) -> Case:
    label = f"Taylor-Hood MUMPS {'LU' if factor == 'lu' else 'LDLT'}"
    return Case(label, "fenics_solvers.monolithic", dim, degree, n, {"factor": factor})


def speed_2d() -> list[Target]:
    """Taylor-Hood has a coarser mesh where its error would otherwise be below ours."""
    targets = []
    for degree, n, n_stock in [(4, 96, 93), (5, 64, 60), (8, 32, 32), (2, 128, 128)]:
        base, size = replace(ours(2, degree, n), repeats=3), (2, degree, n)
        ngsolve = [Case("NGSolve HDG", "ngsolve_solvers.hdg", *size, repeats=3)]
        if degree > 2:
            ngsolve.append(
                Case("NGSolve Scott-Vogelius", "ngsolve_solvers.scott_vogelius", *size, repeats=3)
            )
        title, high = f"2D ({degree}, {n})", degree > 2
        targets.append(
            Target(
                f"{title}: NGSolve time / ours",
                "seconds",
                tuple(ngsolve),
                base,
                1.5 if high else 3,
                peers=True,
            )
        )
        for factor in ("lu", "cholesky"):
            stock = replace(taylor_hood(2, degree, n_stock, factor), repeats=2)
            targets.append(
                Target(
                    f"{title}: {stock.label} time / ours",
                    "seconds",
                    (stock,),
                    base,
                    5 if high else 2,
                    peers=True,
                )
            )
            if high:
                targets.append(
                    Target(f"{title}: {stock.label} memory / ours", "memory_gib", (stock,), base, 2)
                )
    robust = replace(
        ours(2, 4, 96, "pressure-robust", pressure_robust=True, quadrature_degree=None), repeats=3
    )
    plain = replace(ours(2, 4, 96, "default quadrature", quadrature_degree=None), repeats=3)
    return [
        *targets,
        Target("2D (4, 96): pressure-robust time / plain", "seconds", (robust,), plain, most=1.3),
    ]


def speed_3d() -> list[Target]:
    """Each peer has the finest mesh on which its error is not below ours."""
    targets = []
    for degree, n, n_hdg, n_stock in [(2, 14, 14, 16), (3, 11, 10, 10)]:
        base, title = replace(ours(3, degree, n), repeats=2), f"3D ({degree}, {n})"
        hdg = Case("NGSolve HDG", "ngsolve_solvers.hdg", 3, degree, n_hdg)
        minres = Case(
            "Taylor-Hood MINRES",
            "fenics_solvers.taylor_hood_minres",
            3,
            degree,
            n_stock,
            {"tolerance": 1e-6},
        )
        stock = (minres, taylor_hood(3, degree, n_stock, "cholesky"))
        plain, robust = (
            replace(
                ours(3, degree, n, label, pressure_robust=flag, quadrature_degree=None), repeats=2
            )
            for label, flag in (("default quadrature", False), ("pressure-robust", True))
        )
        targets.append(
            Target(f"{title}: pressure-robust time / plain", "seconds", (robust,), plain, most=1.3)
        )
        loose = replace(ours(3, degree, n, "tolerance 1e-6", tolerance=1e-6), repeats=2)
        targets += [
            Target(f"{title}: NGSolve time / ours", "seconds", (hdg,), base, 1, peers=True),
            Target(f"{title}: Taylor-Hood time / ours", "seconds", stock, base, 3, peers=True),
            Target(
                f"{title}: the same, both at tolerance 1e-6", "seconds", stock, loose, 3, peers=True
            ),
        ]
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
                Target(
                    f"{title}: time per unknown, 10 × the size",
                    "seconds_per_unknown",
                    (large,),
                    middle,
                    most=1.3,
                ),
                Target(
                    f"{title}: memory per unknown, 10 × the size",
                    "memory_per_unknown",
                    (large,),
                    middle,
                    most=1.1,
                ),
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


def size() -> list[Target]:
    cases = {"10 million unknowns in 2D": ours(2, 4, 423), "3 million in 3D": ours(3, 2, 32)}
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


def quick() -> list[Target]:
    """Every solver once, on a tiny mesh: this shows only that the benchmarks work."""
    base, inf_sup_base = ours(2, 4, 8), Case("inf_sup", "inf_sup_solvers.ours", 2, 2, 8)
    peers = (
        Case("NGSolve HDG", "ngsolve_solvers.hdg", 2, 4, 7),
        Case("NGSolve Scott-Vogelius", "ngsolve_solvers.scott_vogelius", 2, 4, 7),
        taylor_hood(2, 4, 7, "cholesky"),
        Case(
            "Taylor-Hood MINRES", "fenics_solvers.taylor_hood_minres", 2, 4, 7, {"tolerance": 1e-9}
        ),
    )
    parallel = replace(ours(2, 4, 8, "iterative", solver="iterative"), ranks=2)
    textbook = Case("inf-sup, textbook", "inf_sup_solvers.textbook", 2, 2, 8)
    return [
        Target("peers' error / ours", "error", peers, base, 1, 5, peers=True),
        Target("iterative error / direct", "error", (parallel,), base, 0.999, 1.001),
        Target(
            "textbook constant / ours", "constant", (textbook,), inf_sup_base, 1 - 1e-7, 1 + 1e-7
        ),
    ]


SUITES = {
    suite.__name__: suite for suite in (speed_2d, speed_3d, accuracy, inf_sup, iterative, size)
}
