"""What each method would cost, given a table of prices for the device.

*Latency* is what a step or a cycle costs however few the states are: launches, the nodes of a
graph, read-backs and Python. The rest is memory traffic. The estimates only rank the methods, so an
entry may be off by a factor of 2 with little harm.
"""

import math
from dataclasses import dataclass

from ..chains import Chain
from ..linalg.auto_solver import factors_look_quick
from ..linalg.elimination import guessed_work
from ..linalg.multigrid.suitability import suits_halving
from .truncation.bounds import Truncation
from .uniformization.recurrence import recurrence_length

# How much work the algorithms take, which is the same on any device.
SOLVES_PER_BASIS, _DECADES_PER_BASIS = 25, 1.3
_SOLVES_PER_ADVECTION, _ADVECTION_POWER = 4, 1.3  # Advection needs a larger basis.
# The dense work in each Arnoldi step grows with the square of the vectors that advection adds to a
# basis. It doubles at the first number of them, and the basis is full at the second.
_DOUBLING_LENGTHENING, _MOST_LENGTHENING = 30, 100
HOST_ARNOLDI_STEP = 3e5  # Nanoseconds of that work, before it is lengthened.
_PLANAR_CYCLES, _SOLID_CYCLES, _AGGREGATED_CYCLES = 5, 9, 8  # For each shifted system.
# On a chain that may have several wells, cycles gain less and the residual is watched too.
_UNTRUSTED_CYCLES = 3
_CALLS_PER_OUTPUT = 20
PRODUCTS_BEFORE_SQUARING = 10
# A GPU's hierarchy ends at so many states, and each level has so many times fewer than the last.
_COARSEST, _PLANAR_COARSENING, _SOLID_COARSENING = 300, 4, 2.5
_AGGREGATED_STAGES = 2  # A level of aggregates has about so many times the stages of a lattice's.
#: The complex systems in a window of GBDF. Each takes two planes.
SHIFTS = 6
# GBDF's windows, as counted at the usual tolerance. The first leap takes 3, or more if it must be
# repeated. Later times take a leap each or steps through their decades, whichever is fewer.
_FIRST_WINDOWS, _WINDOWS_PER_LEAP, _WINDOWS_PER_DECADE = 3.5, 7, 15
_WINDOWS_PER_ADVECTION = 1.2  # For the same power of the ratio as Krylov's solves.
# On a chain that may oscillate it cannot leap, and its windows grow from one jump by this factor.
_WINDOW_GROWTH = 4
# Below the usual tolerance its work outgrows Krylov's by this power of the tolerance.
_USUAL_TOL, _TOL_POWER = 1e-8, 1 / 4
# A window takes so many times the cycles of one real system, and the other work of an Arnoldi step.
_CYCLES_PER_WINDOW, _STEPS_PER_WINDOW = 1.8, 2


@dataclass(frozen=True)
class Costs:
    """Nanoseconds on one device.

    An *entry* is one of the generator's, its diagonal included. A lattice is *planar* if it has one
    or two axes, and otherwise *solid*.
    """

    #: Calling one kernel from Python, and loading a generator on the device.
    call: float
    loading: float
    #: A step of uniformization: its latency, and per entry.
    step_latency: float
    planar_step: float
    solid_step: float
    sparse_step: float
    #: Adding a step to an output's sum, per state.
    accumulation: float
    #: Squaring a dense matrix: per multiplication, and per entry for the passes over it.
    dense_multiplication: float
    dense_entry: float
    #: An Arnoldi step apart from its solve, and forming one output: fixed, and per state.
    arnoldi_step: float
    arnoldi_state: float
    krylov_output: float
    krylov_output_state: float
    #: Building a multigrid hierarchy. On a solid lattice it is for each axis beyond two.
    planar_hierarchy: float
    solid_hierarchy: float
    #: Factorising the coarsest level for one complex shift.
    complex_shift: float
    #: The latency of an iteration: if the device tests its convergence, if the host watches it, and
    #: besides either for each level of its cycle.
    iteration_latency: float
    watched_latency: float
    level_latency: float
    #: A V-cycle with its residual, per entry. For a batch it is planar, and per plane too.
    planar_cycle: float
    solid_cycle: float
    batch_cycle: float
    #: Finding an order for elimination: fixed, and per transition.
    ordering: float
    ordering_transition: float
    #: Sparse LU: per multiplication, per entry of the factors, and a substitution per such entry.
    lu_multiplication: float
    lu_entry: float
    substitution: float
    #: Multigrid on aggregates, per entry: its levels, and a cycle with its residual.
    aggregation: float
    aggregated_cycle: float

    def step(self, chain: Chain) -> float:
        """Return the cost of one step of uniformization."""
        lazy = self.planar_step if _axes(chain) < 3 else self.solid_step
        per_entry = lazy if chain.is_lazy else self.sparse_step
        return self.step_latency + per_entry * entries(chain)

    def recurrence(
        self, truncation: Truncation, outputs: int, sums: int, ellipse_height: float
    ) -> float:
        """Return the cost of uniformization, or of its Chebyshev form, with `sums` per output."""
        size = truncation.chain.size
        steps, added = recurrence_length(truncation.jumps, ellipse_height, outputs, size)
        each = _CALLS_PER_OUTPUT * self.call + self.accumulation * added * size
        return self.loading + steps * self.step(truncation.chain) + outputs * sums * each

    def squaring(self, truncation: Truncation, outputs: int) -> float:
        """Return the cost of squaring the dense transition matrix."""
        size = truncation.chain.size
        per_entry = self.dense_multiplication * (size + outputs) + self.dense_entry
        return (PRODUCTS_BEFORE_SQUARING + math.log2(1 + truncation.jumps)) * size**2 * per_entry

    def krylov(self, truncation: Truncation, decades: float, fewest_bases: float) -> float:
        """Return the cost of the bases for times that span so many `decades`."""
        chain, bases = truncation.chain, max(1 + decades / _DECADES_PER_BASIS, fewest_bases)
        for_advection = _SOLVES_PER_ADVECTION * truncation.lasting_advection**_ADVECTION_POWER
        set_up, per_basis, per_solve = self._shifted_solver(chain)
        per_solve += self._arnoldi_step(chain, for_advection)
        solves = bases * SOLVES_PER_BASIS + for_advection
        return set_up + bases * per_basis + solves * per_solve

    def krylov_solves(self, chain: Chain, cost: float) -> float:
        """Return how many solves a `cost` pays for, if they make the longest bases."""
        return cost / (self._shifted_solver(chain)[2] + self._arnoldi_step(chain, math.inf))

    def _arnoldi_step(self, chain: Chain, for_advection: float) -> float:
        lengthening = (min(for_advection, _MOST_LENGTHENING) / _DOUBLING_LENGTHENING) ** 2
        dense = lengthening * min(self.arnoldi_step, HOST_ARNOLDI_STEP)  # It adds no launches.
        return self.arnoldi_step + dense + self.arnoldi_state * chain.size

    def krylov_outputs(self, chain: Chain, outputs: int) -> float:
        """Return the cost of forming all but the last output from a basis."""
        return max(outputs - 1, 0) * (self.krylov_output + self.krylov_output_state * chain.size)

    def least_krylov(self, chain: Chain) -> float:
        """Return about the least that `krylov` could, without its search of a stored generator."""
        return 0 if chain.is_lazy else 2 * self._ordering(chain)

    def gbdf(
        self,
        truncation: Truncation,
        decades: float,
        outputs: int,
        fewest_decades: float,
        tol: float,
    ) -> float:
        """Return the cost of GBDF on a lattice that suits halving, with its shifts in one batch.

        The `outputs` span so many `decades`. If the chain may oscillate, the windows must work up
        through at least `fewest_decades`.
        """
        chain = truncation.chain
        leaping, stepping = _windows(truncation, decades, outputs, fewest_decades)
        tightness = max(_USUAL_TOL / tol, 1) ** _TOL_POWER
        # The windows of a leap have one length, and so share their shifts.
        factors = (1 + stepping) * SHIFTS * self.complex_shift
        windows = (leaping + stepping) * self._window(chain)
        return self._hierarchy(chain) + tightness * (factors + windows)

    def gbdf_solves(self, chain: Chain, cost: float) -> float:
        """Return how many of GBDF's systems a `cost` pays for."""
        return SHIFTS * cost / self._window(chain)

    def _window(self, chain: Chain) -> float:
        cycles, per_entry = self._lattice_cycles(chain)
        per_entry *= 2 * SHIFTS * self.batch_cycle / self.planar_cycle
        latency = self.watched_latency + self.level_latency * levels(chain)
        cycle = latency + per_entry * entries(chain) * _distrust(chain)
        return _CYCLES_PER_WINDOW * cycles * cycle + _STEPS_PER_WINDOW * self._arnoldi_step(
            chain, 0
        )

    def _ordering(self, chain: Chain) -> float:
        return self.ordering + self.ordering_transition * chain.nnz

    def _hierarchy(self, chain: Chain) -> float:
        beyond_two = _axes(chain) - 2
        return self.solid_hierarchy * beyond_two if beyond_two > 0 else self.planar_hierarchy

    def _lattice_cycles(self, chain: Chain) -> tuple[float, float]:
        """Return the cycles for one real system, and the cost of each per entry."""
        if _axes(chain) < 3:
            return _PLANAR_CYCLES, self.planar_cycle
        return _SOLID_CYCLES, self.solid_cycle

    def _shifted_solver(self, chain: Chain) -> tuple[float, float, float]:
        """Return the default solver's costs: once, for each shift, and for each solve."""
        size, distrust = entries(chain), _distrust(chain)
        stages = self.level_latency * levels(chain)
        if suits_halving(chain):
            cycles, per_entry = self._lattice_cycles(chain)
            # Anderson acceleration and the watch on the residual need the host.
            is_plain = _axes(chain) < 3 and distrust == 1
            latency = stages + (self.iteration_latency if is_plain else self.watched_latency)
            return self._hierarchy(chain), 0, cycles * (latency + per_entry * size * distrust)
        if factors_look_quick(chain):
            operations, fill = guessed_work(chain)
            factorising = self.lu_multiplication * operations + self.lu_entry * fill
            return self._ordering(chain), factorising, self.substitution * fill
        cycle = self.watched_latency + _AGGREGATED_STAGES * stages + self.aggregated_cycle * size
        return 0, self.aggregation * size, _AGGREGATED_CYCLES * distrust * cycle


def entries(chain: Chain) -> int:
    """Count the entries of the generator, with its diagonal."""
    return chain.nnz + chain.size


def levels(chain: Chain) -> float:
    """Estimate the levels of a GPU's multigrid hierarchy."""
    coarsening = _PLANAR_COARSENING if _axes(chain) < 3 else _SOLID_COARSENING
    return math.log(max(chain.size / _COARSEST, 1), coarsening)


def _axes(chain: Chain) -> int:
    return sum(size > 1 for size in chain.shape)


def _distrust(chain: Chain) -> int:
    return 1 if chain.single_well or chain.acyclic else _UNTRUSTED_CYCLES


def _windows(
    truncation: Truncation, decades: float, outputs: int, fewest_decades: float
) -> tuple[float, float]:
    """Estimate GBDF's windows: those of its first leap, and the others."""
    for_advection = _WINDOWS_PER_ADVECTION * truncation.lasting_advection**_ADVECTION_POWER
    if truncation.chain.non_oscillatory:
        later = min(_WINDOWS_PER_DECADE * decades, _WINDOWS_PER_LEAP * max(outputs - 1, 0))
        return _FIRST_WINDOWS + for_advection, later
    growing = math.log(1 + truncation.jumps, _WINDOW_GROWTH)
    return 0, growing + _WINDOWS_PER_DECADE * max(decades, fewest_decades) + for_advection
