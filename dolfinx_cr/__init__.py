"""Crouzeix-Raviart finite elements of any degree for FEniCSx."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from dolfinx_cr.common.versions import check_dolfinx as _check_dolfinx

__version__ = "0.1.0"

_check_dolfinx()

if TYPE_CHECKING:
    from dolfinx_cr._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """DOLFINx is loaded on first use, so that the command answers ``--help`` without it."""
        public = (
            _import_module("dolfinx_cr._public") if name == "__all__" or name[0] != "_" else None
        )
        if public is None or name not in ("__all__", *public.__all__):
            raise AttributeError(f"module 'dolfinx_cr' has no attribute {name!r}")
        globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
