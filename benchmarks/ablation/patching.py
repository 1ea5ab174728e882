"""Changing a name in a module of the library as the module is imported.

The change is made straight after the statement that binds the name. So constants that are derived
from it, modules that import it and Numba's cache all see the new value.
"""

import ast
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import PathFinder, SourceFileLoader
from typing import Any

# Maps "module:name" or "module:Class.name" to a function from the old value to the new one.
Changes = Mapping[str, Callable[[Any], Any]]
PACKAGE = "pymc_disparity"


def patch_imports(changes: Changes) -> None:
    """Make these changes in all later imports. Nothing of the library may be loaded yet."""
    if PACKAGE in sys.modules:
        raise RuntimeError(f"{PACKAGE} is already imported; patch it in a new process")
    by_module: dict[str, dict[str, Any]] = {}
    for target, change in changes.items():
        module, name = target.split(":")
        by_module.setdefault(f"{PACKAGE}.{module}", {})[name] = change
    sys.meta_path.insert(0, _Finder(by_module))
    for module in by_module:
        __import__(module)


class _Finder:
    def __init__(self, by_module: Mapping[str, Changes]) -> None:
        self.by_module = by_module

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in self.by_module:
            return None
        spec = PathFinder.find_spec(name, path)
        spec.loader = _Loader(name, spec.origin)
        spec.loader.changes = self.by_module[name]
        return spec


class _Loader(SourceFileLoader):
    changes: Changes

    def exec_module(self, module: Any) -> None:
        waiting = dict(self.changes)
        for statement in ast.parse(self.get_source(self.name)).body:
            exec(compile(ast.Module([statement], []), self.path, "exec"), vars(module))
            for target in [name for name in waiting if name.split(".")[0] in vars(module)]:
                *classes, name = target.split(".")
                owner = getattr(module, classes[0]) if classes else module
                setattr(owner, name, waiting.pop(target)(getattr(owner, name)))
        if waiting:
            raise AttributeError(f"{self.name} has no {min(waiting)}")
