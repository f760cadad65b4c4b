"""Compiles CUDA source against cuda.h with the host's C++ compiler."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

FLAGS = [
    *("-std=c++17", "-O1", "-shared", "-fPIC", "-ffp-contract=off", "-U_FORTIFY_SOURCE"),
    *("-fsanitize=bounds,signed-integer-overflow", "-fsanitize-undefined-trap-on-error"),
    *("-fcf-protection=none", "-w"),
]


@cache
def library(code, names):
    exports = "".join(f"EXPORT({number}, {name})\n" for number, name in enumerate(names))
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(f'#include "{Path(__file__).with_name("cuda.h")}"\n{code}\n{exports}')
        done = subprocess.run(["g++", *FLAGS, source, "-o", built], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return ctypes.CDLL(str(built))
