"""Finds the package's compiled functions."""

import importlib
import pkgutil

from numba.extending import is_jitted

import gemuot_torch


def compiled_functions():
    found = pkgutil.walk_packages(gemuot_torch.__path__, "gemuot_torch.")
    modules = [importlib.import_module(module.name) for module in found if "triton" not in module.name]
    return {own for module in modules for own in vars(module).values() if is_jitted(own)}
