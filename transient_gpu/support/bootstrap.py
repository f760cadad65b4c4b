"""Starts another Python on one module of this package, whose own imports would take a second."""

import sys

_PACKAGE = __name__.partition(".")[0]
# An empty module stands in for the package.
_PROGRAM = f"""
import importlib, sys, types
module, argument, root, *sys.path[:] = sys.argv[1:]
sys.modules["{_PACKAGE}"] = package = types.ModuleType("{_PACKAGE}")
package.__path__ = [root]
importlib.import_module(module).serve(argument)
"""


def command_to_serve(module: str, argument: object) -> list[str]:
    """Return the command that calls ``serve(str(argument))`` of a `module`."""
    words = module, argument, sys.modules[_PACKAGE].__path__[0], *sys.path
    return [sys.executable, "-P", "-c", _PROGRAM, *map(str, words)]
