"""What ``check --benchmark`` does once the kernels have passed."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict

from ..backends.cuda import CudaBackend
from ..driver import devices
from ..driver.calibration import measured_costs
from ..driver.timing import Clock
from ..driver.trials import outcomes, speed_ups, trials, winning_size
from ..errors import DeviceError
from ..methods import cost_file
from ..methods.cost_file import Measured
from ..methods.costs import CUDA, save_costs
from .tables import print_columns

# No work is begun once the command has run for the first time, which leaves the last piece room to
# end within two minutes. Comparing many GPUs' kernels may take longer, so the second is always had.
_SECONDS, _LEAST_SECONDS = 100, 40
_PATIENCE = 0.2  # Seconds of repeats for each figure, on a lattice of the full side or more.
_FULL_SIDE = 500  # On a shorter side, a GPU's traffic is lost in the noise of its latency.
_TABLE_SHARE = 0.6  # Of a model's time. The rest is for finding the size from which it wins.


def benchmark(gpus: Sequence[CudaBackend], side: int, began: float) -> None:
    """Verify and time whole solves on each of `gpus`, then measure and save each model's costs.

    The command `began` at that reading of the monotonic clock.
    """
    deadline = max(began + _SECONDS, time.monotonic() + _LEAST_SECONDS)
    clock = Clock(_PATIENCE * min(side / _FULL_SIDE, 1) ** 2, deadline)
    _verify(gpus, side, clock)
    models, found = {backend.gpu.model: backend for backend in reversed(gpus)}, {}
    for done, (model, backend) in enumerate(models.items()):
        measured = _measure(backend, side, clock.part(1 / (len(models) - done)))
        if measured.nanoseconds or measured.wins_from:
            found[model] = measured
    if clock.is_up:
        warnings.warn(
            "the time ran out, so some figures may be missing; run it again on an idle machine, "
            "now that the kernels are compiled, or give a smaller --side",
            stacklevel=1,
        )
    if not found:
        print("\nNo costs were measured, so none are saved.")
        return
    save_costs(found)
    print(f"\nSaved the costs of {', '.join(found)} in {cost_file.location()}")
    if side < _FULL_SIDE:
        warnings.warn(
            f"with --side below {_FULL_SIDE} the saved costs are mostly noise; run it again "
            "without --side, or delete the file",
            stacklevel=1,
        )


def _verify(gpus: Sequence[CudaBackend], side: int, clock: Clock) -> None:
    problems, wrong = trials(side), []
    for backend in gpus:
        print(f"\n{backend.name}: whole solves, warm", flush=True)
        rows = list(outcomes(problems, backend.name, clock))
        columns = {
            "problem": [row.trial.name for row in rows],
            "states": [f"{row.trial.chain.size:,}" for row in rows],
            "method": [row.method for row in rows],
            "ran": [row.ran or "-" for row in rows],
            "L1 from the CPU": [_figure(row.distance, ".1e") for row in rows],
            "verdict": [row.verdict for row in rows],
            "CPU, s": [_figure(row.cpu_seconds) for row in rows],
            "GPU, s": [_figure(row.gpu_seconds) for row in rows],
            "speed-up": [_figure(row.cpu_seconds / row.gpu_seconds) for row in rows],
        }
        print_columns(columns)
        wrong += [f"{r.trial.name!r} by {r.method} on {backend.name}" for r in rows if r.is_wrong]
    if wrong:
        raise DeviceError(
            f"{', '.join(wrong)} did not give the CPU's answer, so no costs are saved; update the "
            "driver, or use the CPU"
        )


def _measure(backend: CudaBackend, side: int, clock: Clock) -> Measured:
    print(f"\n{backend.name}: the costs of {backend.gpu.model}, in nanoseconds", flush=True)
    defaults, found = asdict(CUDA), measured_costs(backend, side, clock.part(_TABLE_SHARE))
    kept = {
        entry: float(f"{found[entry]:.3g}")
        for entry, default in defaults.items()
        if entry in found and cost_file.is_plausible(float(f"{found[entry]:.3g}"), default)
    }
    columns = {
        "entry": list(defaults),
        "default": [_figure(default) for default in defaults.values()],
        "measured": [_figure(found.get(entry, math.nan)) for entry in defaults],
        "used": ["measured" if entry in kept else "default" for entry in defaults],
    }
    print_columns(columns)
    print(f"\n{backend.name}: against the CPU, by size", flush=True)
    ratios = speed_ups(backend.name, side, clock)
    sizes = [f"{states:,}" for states in ratios]
    print_columns({"states": sizes, "speed-up": [_figure(ratio) for ratio in ratios.values()]})
    states = winning_size(ratios)
    print(f"'auto' is to take it from {states or devices.WORTH_A_GPU:,} states")
    return Measured(kept, states)


def _figure(value: float, form: str = ".3g") -> str:
    return "-" if math.isnan(value) else format(value, form)
