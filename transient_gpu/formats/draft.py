"""What the readers of explicit models collect, and the chain that it makes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..chains import SparseChain
from ..chains.chain import Reward, UnknownStart, index_type
from .source import Source

#: The names of actions, each with the entries that carry it. A name may come more than once.
Actions = list[tuple[str, np.ndarray]]


@dataclass
class Draft:
    """A model's jumps, self-loops and repeated pairs included, with its labels and rewards."""

    source: Source
    size: int
    origins: np.ndarray
    destinations: np.ndarray
    rates: np.ndarray
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    #: For each name, the reward rate of being in each state, and that earned by jumps out of it.
    rewards: dict[str, np.ndarray] = field(default_factory=dict)
    #: The value of each variable in each state.
    valuations: dict[str, np.ndarray] = field(default_factory=dict)
    #: The least and the greatest value of each variable, if the file declares them.
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: Lists the action of each jump. Few files need that, so it is put off until one does.
    actions: Callable[[], Actions] = list
    #: The names found so far for each of PRISM's numbered reward structures.
    numbered: dict[str, list[str]] = field(default_factory=dict)

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """Add up `values`, one for each jump, by pair of states."""
        index = index_type(max(self.size, len(values)))
        pairs = self.origins.astype(index), self.destinations.astype(index)
        return sp.csr_array((values, pairs), (self.size, self.size))

    def exit_rates(self) -> np.ndarray:
        """Return each state's total rate, loops included."""
        return np.bincount(self.origins, self.rates, self.size)

    def label(self, name: str, states: np.ndarray) -> None:
        """Add `states` to a label."""
        if name not in self.labels:
            self.source.check_bytes(self.size * len(self.labels) // 8)
            self.labels[name] = np.zeros(self.size, bool)
        self.labels[name][states] = True

    def reward(self, name: str, rates: np.ndarray, by_jumps: bool) -> None:
        """Add to a reward."""
        if name not in self.rewards:
            # A reward is two doubles for each state, and the chain makes two copies of both.
            self.source.check_room(48 * self.size * (len(self.rewards) + 1), "its rewards")
            self.rewards[name] = np.zeros((2, self.size))
        self.rewards[name][int(by_jumps)] += rates

    def variable(self, name: str, values: np.ndarray) -> None:
        """Record the whole number that a variable holds in each state."""
        self.valuations[name] = values.astype(index_type(int(max(values.max(), -values.min()))))

    def chain(self, kind: type[SparseChain] = SparseChain) -> Any:
        """Return a chain of some `kind`, which starts in the state labelled ``init``."""
        rewards = {name: Reward(*parts) for name, parts in self.rewards.items()}
        with self.source.blamed():
            chain = kind.from_rates(self.matrix(self.rates), labels=self.labels, rewards=rewards)
        chain.valuations, chain.bounds = self.valuations, self.bounds
        if (loops := self.origins == self.destinations).any():
            chain.self_loops = np.bincount(self.origins[loops], self.rates[loops], self.size)
        while chain.names[0] in self.valuations:  # A variable may well be called state.
            chain.names = (f"{chain.names[0]}_number",)
        marked = [mask for name, mask in self.labels.items() if name.lower() == "init"]
        starts = np.flatnonzero(marked[0]) if marked else np.zeros(0)
        if len(starts) == 1:
            chain.initial = int(starts[0])
        else:
            found = f"{len(starts)} initial states" if len(starts) else "no initial state"
            chain.unknown_start = UnknownStart(f"{self.source.path} comes with {found}", False)
        return chain
