"""Compiles CUDA source with the real NVRTC, and counts the waits for memory in its machine code."""

import re
import subprocess
from typing import NamedTuple

_INSTRUCTION = re.compile(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+\s+)?(\S+)\s*(.*?);")


class Compiled(NamedTuple):
    log: str
    binary: bytes
    symbols: dict


def compiled(cupy, code, options, names, architecture):
    nvrtc = cupy.cuda.nvrtc
    unit = nvrtc.createProgram(code, "kernels.cu", [], [])
    for name in names:
        nvrtc.addNameExpression(unit, name)
    added = ["-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(unit, [*options, *added, f"-arch=sm_{architecture}"])
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(unit)) from None
    symbols = {name: nvrtc.getLoweredName(unit, name) for name in names}
    return Compiled(nvrtc.getProgramLog(unit), nvrtc.getCUBIN(unit), symbols)


def listings(nvdisasm, module, folder):
    """Returns the lines of each kernel's machine code."""
    (path := folder / "kernels.cubin").write_bytes(module.binary + b"\0")  # CuPy strips that byte.
    text = subprocess.run([nvdisasm, "-c", path], capture_output=True, text=True, check=True).stdout
    parts = re.split(r"^\.text\.(\S+):$", text, flags=re.M)
    by_symbol = dict(zip(parts[1::2], parts[2::2], strict=True))
    return {name: by_symbol[symbol].splitlines() for name, symbol in module.symbols.items()}


def inner_loops(lines):
    """Returns the loads from global memory, and the waits for them, of each innermost loop."""
    labels = {line[:-1]: number for number, line in enumerate(lines) if line.startswith(".L_")}
    jumps = ((re.search(r"BRA.*\((\.L_\w+)\)", line), number) for number, line in enumerate(lines))
    loops = [(labels[m[1]], end) for m, end in jumps if m and labels[m[1]] < end]
    inner = [(a, b) for a, b in loops if not any(a <= c and d < b for c, d in loops)]
    return [found for first, end in inner if (found := _loads_and_waits(lines[first:end]))[0]]


def _loads_and_waits(lines):
    """The first use of a loaded value waits, and by then every earlier load has arrived too."""
    loads, waits, pending = 0, 0, set()
    for name, operands in _INSTRUCTION.findall("\n".join(lines)):
        written, _, read = operands.partition(",")
        used = re.findall(r"\bR\d+", operands if name.startswith("ST") else read)
        if pending.intersection(used):
            waits, pending = waits + 1, set()
        if name.startswith("LDG"):
            first = int(written[1:])
            loads, pending = loads + 1, pending | {f"R{first}", f"R{first + ('.64' in name)}"}
    return loads, waits
