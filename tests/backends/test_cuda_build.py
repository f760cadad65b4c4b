"""The kernels and the host code against the real NVRTC and the real CuPy, which need no GPU."""

import ast
import inspect
import re
import sys
from functools import cache, reduce
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from emulator import standin
from helpers import machine_code

from transient_gpu.backends import program
from transient_gpu.backends.cuda import gpu, graphs, kernel_source

cupy = pytest.importorskip("cupy")


@cache
def built(architecture):
    source = kernel_source.code(), kernel_source.OPTIONS, kernel_source.INSTANCES
    return machine_code.compiled(cupy, *source, architecture)


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_nvrtc_compiles_every_instance_without_spills(architecture):
    log, binary, symbols = built(architecture)
    assert all(symbol.encode() in binary for symbol in symbols.values())
    memory = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log
    )
    assert len(memory) >= len(kernel_source.INSTANCES)
    assert set(memory) == {("0", "0", "0")}
    assert "warning" not in log


def test_the_loads_of_a_round_are_issued_together(tmp_path):
    files = metadata.files("nvidia-cuda-nvdisasm") if sys.platform == "linux" else ()
    if not (tools := [file.locate() for file in files if file.name == "nvdisasm"]):
        pytest.skip("there is no nvdisasm")
    for name, lines in machine_code.listings(tools[0], built(80), tmp_path).items():
        kernel = name.partition("<")[0]
        if kernel in ("matvec", "lattice_step", "large_stage", "small_stages"):
            # One wait for the entries, and one for all the values that they point to.
            loads, waits = max(machine_code.inner_loops(lines))
            assert loads >= 11 and waits <= 2, name
        elif kernel in ("lincomb", "measure", "dots"):
            assert all(n >= 4 and waits == 1 for n, waits in machine_code.inner_loops(lines)), name


def test_waits_are_counted():
    load, add = "/*0010*/ LDG.E R{0}, [R20.64] ;", "/*0020*/ FADD R9, R9, R{0} ;"
    in_turn = [line.format(k) for k in range(3) for line in (load, add)]
    for body, waits in (in_turn, 3), (in_turn[::2] + in_turn[1::2], 1):
        assert machine_code.inner_loops([".L_x_1:", *body, "BRA `(.L_x_1) ;"]) == [(3, waits)]


def test_host_and_kernels_share_their_constants():
    code = kernel_source.code()
    constants = dict(re.findall(r"constexpr int (\w+) = (\d+);", code))
    assert {name: str(getattr(kernel_source, name)) for name in constants} == constants
    assert f"enum Kind {{ {', '.join(kind.name for kind in program.Kind)} }}" in code
    fields = re.search(r"struct Op \{\s*Index (.*);", code)[1].upper().split(", ")
    assert [getattr(program, field) for field in fields] == list(range(7))
    fields = re.search(r"enum Record \{ (.*) \}", code)[1].split(", ")
    assert [getattr(graphs, field) for field in fields] == list(range(6))


def test_only_one_module_imports_cupy():
    package = Path(gpu.__file__).parents[2]
    users = [path.name for path in package.rglob("*.py") if "import cupy" in path.read_text()]
    assert users == ["gpu.py"]


def test_every_cupy_name_in_the_back_end_exists():
    nodes = ast.walk(ast.parse(inspect.getsource(gpu)))
    dotted = (ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute))
    pattern = r"(?:self\.cupy\.|cupy\.|(?=cuda\.))([\w.]+)"
    names = {m[1] for text in dotted if (m := re.fullmatch(pattern, text))}
    assert {"cuda.runtime.getDeviceCount", "cuda.driver.ctxGetCurrent"} <= names
    for name in names:
        assert reduce(getattr, name.split("."), cupy) is not None


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    """So whatever runs on the emulator uses only real names."""
    module = standin.Machine().module
    pairs = [
        (module, cupy),
        (module.cuda, cupy.cuda),
        (module.cuda.runtime, cupy.cuda.runtime),
        (module.cuda.driver, cupy.cuda.driver),
        (standin.Stream, cupy.cuda.Stream),
        (standin.Graph, cupy.cuda.Graph),
        (module.RawModule, cupy.RawModule),
        (module.get_default_memory_pool(), cupy.cuda.MemoryPool),
        (standin.ndarray, cupy.ndarray),
    ]
    for ours, real in pairs:
        assert {name for name in dir(ours) if not name.startswith("_")} <= set(dir(real))
    assert hasattr(cupy.cuda.Stream, "__enter__") and hasattr(cupy.cuda.MemoryPointer, "ptr")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert cupy.cuda.runtime.CUDARuntimeError(100).status == 100


def test_cupy_takes_the_calls_as_the_back_end_makes_them():
    inspect.signature(cupy.zeros).bind((1,), np.float64)
    inspect.signature(cupy.cuda.Stream).bind(non_blocking=True)
    module = cupy.RawModule(
        code=kernel_source.code(),
        options=kernel_source.OPTIONS,
        name_expressions=kernel_source.INSTANCES,
    )
    assert list(module.name_expressions) == kernel_source.INSTANCES
    for method, start in [
        (cupy.RawKernel.__call__, "__call__(self, grid, block, args"),
        (cupy.RawModule.get_function, "get_function(self, str name"),
        (cupy.ndarray.set, "set(self, arr, stream=None"),
        (cupy.ndarray.get, "get(self, stream=None, order='C', out=None, blocking=True"),
        (cupy.cuda.Stream.begin_capture, "begin_capture(self, mode=None"),
        (cupy.cuda.Graph.launch, "launch(self, stream=None"),
        (cupy.ndarray.fill, "fill(self, value"),
        (cupy.cuda.runtime.getDeviceProperties, "getDeviceProperties(int device"),
    ]:
        assert start in method.__doc__
