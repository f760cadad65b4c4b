"""PRISM and JANI source models, which Storm parses, and may build, in a child process."""

import logging
import re
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..chains import Chain, KroneckerChain, SparseChain
from ..errors import ModelError
from ..support import resources
from . import child
from .constants import as_texts, opened
from .rewriting import LOOP_RATE
from .source import Source, plain_name
from .source_laws import law_of, symbolic
from .specification import Specification
from .translated import UnboundedModel, lazy_chain
from .umb import umb_draft

log = logging.getLogger(__name__)
SUFFIXES = ".sm", ".prism", ".pm", ".nm", ".jani"
# The guess that a lattice is well filled can be wrong. Before one is taken that is too large to
# solve whole, Storm looks whether the model has at most this many states.
_FEW_STATES = 100_000
_BYTES_PER_STATE = 384  # The least that reading a state back takes.
_LONGEST_MESSAGE = 600  # Storm quotes whole lines, however long.
# An exit rate below this is the added loop alone: the margin is far above round-off, and the rate
# still far below any real one.
_LOOP_ALONE = 1e6 * LOOP_RATE
_NO_LIMIT = 1 << 62  # On the bytes of a file that we built ourselves.
_CAUSES = {
    "SIGFPE": "look for a division by zero among its constants",
    "SIGSEGV": "look for expressions that are nested too deeply",
    "SIGKILL": "the system may have run out of memory",
}


class _Loaded(Chain):
    """A chain whose `parameters` are the constants of a source model."""

    #: Loads the model again, with other values for some constants.
    reload: Callable[[Any], Chain]
    as_loaded: tuple[Any, ...]
    find_law: Callable[[Chain], Any]

    def as_law(self) -> Any:
        return self.find_law(self)

    def with_parameters(self, values: Mapping[str, Any]) -> Chain:
        """Return the chain for other `values` of some of the file's constants."""
        if self.assignable() != self.as_loaded:
            raise ModelError(
                "this chain was given a start, labels or rewards of its own, which other constants "
                "may not suit; call with_parameters first, and assign them afterwards"
            )
        return self.reload(values)

    def assignable(self) -> tuple[Any, ...]:
        """Return what would show a user's assignments, however the states are numbered."""
        start = self.initial
        if isinstance(start, int) and 0 <= start < self.size and not self.is_lazy:
            start = [int(column[start]) for column in self.valuations.values()]
        return repr(start), list(self.labels), list(self.rewards)


class _Built(_Loaded, SparseChain):
    """The states that Storm has listed."""


class _Composed(_Loaded, KroneckerChain):
    """The product of the modules' local states."""


@dataclass(frozen=True)
class _Request:
    """The `text` of a `source`, with values for its open `constants`."""

    source: Source
    text: bytes
    constants: dict[str, str] | None
    lazy: bool

    def chain(self) -> Chain:
        """Return the chain in the form that was asked for, if the model allows that."""
        with tempfile.TemporaryDirectory() as folder:
            built = Path(folder, "built.umb")
            reply = self._build(built, self.lazy)
            specification, chain = Specification.from_json(reply["specification"]), None
            if reply["outcome"] == "unbounded":
                with self.source.blamed():
                    record = self._record(reply, is_lazy=True)
                    return UnboundedModel(specification, record, self.changed, self.law).compiled()
            if reply["outcome"] == "translated":
                chain = self._composed(specification, built)
            elif self.lazy:
                log.info(
                    "Storm lists the states, since %s", specification.obstacle or "they are few"
                )
            chain = chain or _read_back(self.source, built, reply["hidden"])
        chain.bounds = {n: b for n, b in specification.bounds.items() if n in chain.valuations}
        chain.parameters, chain.definitions = specification.constants, specification.definitions()
        chain.reward_order = tuple(specification.reward_order)
        chain.description = {**chain.description, **self._record(reply, chain.is_lazy)}
        chain.reload, chain.as_loaded, chain.find_law = self.changed, chain.assignable(), self.law
        return chain

    def law(self, chain: Any) -> Any:
        """Return how the rates of the loaded `chain` depend on its constants."""
        return law_of(symbolic(self.source, self.text, chain.parameters), chain)

    def changed(self, values: Any) -> Chain:
        """Return the chain for other `values` of some constants."""
        with self.source.blamed(), np.errstate(all="ignore"):
            texts, suffix = as_texts(values), plain_name(self.source.path).suffix.lower()
            text = opened(self.text, texts, suffix == ".jani")
            return replace(self, text=text, constants=(self.constants or {}) | texts).chain()

    def _record(self, reply: dict[str, Any], is_lazy: bool) -> dict[str, Any]:
        record: dict[str, Any] = {"file": self.source.path.name}
        record |= {} if self.constants is None else {"constants": reply["constants"]}
        return record | ({"lazy": is_lazy} if self.lazy else {})

    def _composed(self, specification: Specification, built: Path) -> _Loaded | None:
        """Return the lazy chain, or else have Storm write the states to `built`."""
        try:
            chain = lazy_chain(specification, _Composed)
        except (ModelError, MemoryError) as error:
            log.info("Storm lists the states, since %s", error)
            self._build(built, lazy=False)
            return None
        if chain.size > self.source.max_states:
            # The reachable states may be within the limit, although the lattice is not.
            try:
                self._build(built, False, None if self.source.limits_networks else _FEW_STATES)
                return None
            except ModelError:
                if self.source.limits_networks:
                    raise
        log.info("the modules compose to a lazy chain of shape %s", chain.shape)
        return chain

    def _build(self, output: Path, lazy: bool, most: int | None = None) -> dict[str, Any]:
        """Return the reply of `building.build`, which may write at `most` so many states."""
        source = self.source
        decoded = output.with_name(f"model{plain_name(source.path).suffix.lower()}")
        decoded.write_bytes(self.text)
        limit = min(most or source.max_states, resources.available_memory() // _BYTES_PER_STATE)
        arguments = {"model": str(decoded), "output": str(output), "limit": limit, "lazy": lazy}
        arguments |= {"constants": self.constants or {}, "may_grow": not source.limits_networks}
        try:
            reply = child.call(f"{__package__}.building", "build", arguments, output.parent)
        except MemoryError:
            raise source.too_large() from None
        except ChildProcessError as death:
            remedy = _CAUSES.get(str(death), "check the model, and the installation of stormpy")
            raise source.error(f"Storm died while building it ({death}); {remedy}") from None
        if "error" in reply:
            message = re.sub(r"^\w+Exception: ", "", reply["error"])
            raise source.error(message.replace(str(decoded), source.path.name)[:_LONGEST_MESSAGE])
        if reply["outcome"] != "too large":
            return reply
        if limit < source.max_states:
            raise source.too_large(f"it has more than {limit:,} states, which")
        raise source.error(
            f"it has more than {limit:,} states; bound its variables, or raise max_states"
        )


def read_source_model(source: Source, constants: Any = None, lazy: bool = False) -> Chain:
    """Return the chain, given values for the model's open `constants`."""
    return _requested(source, constants, lazy).chain()


def read_varied(source: Source, constants: Any, values: Any) -> Chain:
    """Return the lazy chain, with `values` for any constants, even those that the file sets."""
    return _requested(source, constants, True).changed(values)


def _requested(source: Source, constants: Any, lazy: bool) -> _Request:
    if not find_spec("stormpy"):
        raise source.error("source models need stormpy; install the extra 'storm'")
    with source.blamed():
        texts = None if constants is None else as_texts(constants)
    return _Request(source, source.text(), texts, lazy)


def _read_back(source: Source, built: Path, hidden: list[str]) -> _Loaded:
    """Return the chain that Storm has `built`, without its `hidden` variables."""
    try:
        draft = umb_draft(replace(source, path=built, max_bytes=_NO_LIMIT))
    except MemoryError:
        raise source.too_large() from None
    except ModelError as error:
        raise ModelError(str(error).replace(str(built), str(source.path))) from None
    draft.source = source
    for name in hidden:
        draft.valuations.pop(name, None)
    if not draft.labels["deadlock"].any():
        # The added loops hide the states that have no way out from Storm.
        only_loop = np.bincount(draft.origins, minlength=draft.size) == 1
        draft.label("deadlock", only_loop & (draft.exit_rates() < _LOOP_ALONE))
    chain = draft.chain(_Built)
    own = np.greater(chain.self_loops, _LOOP_ALONE)
    chain.self_loops = own * chain.self_loops if own.any() else ()
    return chain
