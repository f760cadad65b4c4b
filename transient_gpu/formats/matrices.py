"""Bare matrices: Matrix Market, and SciPy's ``.npz``."""

import io
import re
import warnings
import zipfile
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import checks
from ..chains import SparseChain
from ..chains.base import UnknownStart
from ..chains.sparse import ROUNDING
from ..errors import ModelError
from .draft import Draft
from .source import Source, plain_name
from .table import Table

_ASK = (
    'pass orientation="rows" (--orientation) if entry [i, j] is the rate from i to j, or "columns"'
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, IndexError)


def read_matrix_market(source: Source, orientation: str | None = None) -> SparseChain:
    """Read a Matrix Market file."""
    from scipy.io import mmread

    text = source.text()
    table = Table(source, text)
    banner, body = " ".join(table.words(0)).lower().split(), table[table.initials != ord("%")]
    is_banner = len(banner) == 5 and banner[:2] == ["%%matrixmarket", "matrix"]
    table[:1].require(np.array([is_banner]), "'%%MatrixMarket matrix coordinate real general'")
    table[:1].require(np.array([banner[3] in ("real", "integer", "double")]), "real rates")
    if not len(body):
        raise source.error("there is no line of sizes; the file is truncated", table.line[-1])
    sparse = banner[2] == "coordinate"
    body[:1].require(body.count[:1] == 2 + sparse, "the sizes")
    rows, columns, *entries = map(int, body.integers(body[:1].rest(0)[0], np.inf, "a size"))
    body[:1].require(np.array([rows == columns]), "a square matrix")
    source.check_states(rows, body.line[0])
    count = entries[0] if sparse else rows**2 if banner[4] == "general" else rows * (rows + 1) // 2
    data = body[1:]
    data.require(
        data.count == 1 + 2 * sparse, "a row, a column and a value" if sparse else "a value"
    )
    if len(data) != count:
        cause = "the file is truncated" if len(data) < count else "correct the count"
        raise source.error(f"it has {len(data)} of {count} entries; {cause}", body.line[-1])
    # SciPy's reader stops quietly at the first character that is not part of a number.
    values = data.numbers(data.first + 2 * sparse, "a value")
    if sparse:
        places = [data.integers(data.first + k, rows + 1, "an index") - 1 for k in range(2)]
        data.require(np.minimum(*places) >= 0, "indices that count from 1")
    else:
        listing = f"%%MatrixMarket matrix array real {banner[4]}\n{rows} {rows}\n"
        numbers = "\n".join(map(repr, values.tolist()))
        return _oriented(source, mmread(io.BytesIO(f"{listing}{numbers}\n".encode())), orientation)
    matrix = sp.coo_array((values, tuple(places)), shape=(rows, rows))
    table[:1].require(np.array([banner[4] in ("general", "symmetric")]), "general or symmetric")
    if banner[4] == "symmetric":
        matrix = matrix + matrix.T - sp.diags_array(matrix.diagonal())
    return _oriented(source, matrix, orientation)


def read_npz(source: Source, orientation: str | None = None) -> SparseChain:
    """Read a SciPy sparse matrix. Beside ``X.Q.npz``, ``X.meta.npz`` adds a start and the rest."""
    try:
        content = _checked_zip(source)
        with np.load(content, allow_pickle=False) as arrays:
            source.check_states(int(max(arrays["shape"])))
        content.seek(0)
        matrix = sp.load_npz(content)
        getattr(matrix, "check_format", lambda full_check: None)(full_check=True)
    except ModelError:
        raise
    except (*_DAMAGE, NotImplementedError, AttributeError) as error:
        raise source.error(f"it is not a whole file from scipy.sparse.save_npz ({error})") from None
    name = plain_name(source.path).name
    meta = source.path.with_name(re.sub(r"(\.q)?\.npz$", ".meta.npz", name, flags=re.I))
    if not meta.is_file() or meta == source.path:
        return _oriented(source, matrix, orientation)
    chain = _oriented(source, matrix, orientation or "rows")
    return _with_meta(Draft(source, chain.size, *chain.transitions()), replace(source, path=meta))


def _checked_zip(source: Source) -> io.BytesIO:
    content = io.BytesIO(source.read())
    with zipfile.ZipFile(content) as archive:
        source.check_bytes(sum(member.file_size for member in archive.infolist()))
    content.seek(0)
    return content


def _with_meta(draft: Draft, source: Source) -> SparseChain:
    try:
        with np.load(_checked_zip(source), allow_pickle=False) as arrays:
            for key in arrays:
                kind, _, name = key.partition("__")
                if kind in ("label", "initial_state"):
                    draft.label(name or "init", arrays[key])
                elif kind in ("state_reward", "transition_reward_rate"):
                    draft.reward(name, arrays[key], by_jumps=kind != "state_reward")
    except _DAMAGE as error:
        raise source.error(
            f"it does not describe the states of {draft.source.path} ({error})"
        ) from None
    return draft.chain()


def _oriented(source: Source, matrix: Any, orientation: str | None) -> SparseChain:
    with source.blamed():
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ModelError(f"the matrix has shape {matrix.shape}; give a square one")
        matrix = sp.csr_array(matrix)
        matrix.data = checks.finite_array("its values", matrix.data)
        bare = not matrix.diagonal().any()
        orientation = _inferred(source, matrix, bare) if orientation is None else orientation
        if checks.one_of("orientation", orientation, ["rows", "columns"]) == "columns":
            matrix = matrix.T
        chain = SparseChain.from_rates(matrix) if bare else SparseChain(matrix)
    chain.unknown_start = UnknownStart(f"{source.path} comes with no initial state", True)
    return chain


def _inferred(source: Source, matrix: sp.csr_array, bare: bool) -> str:
    sums = [(matrix.sum(axis=axis), abs(matrix).sum(axis=axis)) for axis in (1, 0)]
    rows, columns = (float((abs(total) / np.maximum(size, 1e-300)).max()) for total, size in sums)
    if matrix.data.min(initial=0) >= 0 and any(np.allclose(total, 1) for total, _ in sums):
        raise ModelError(
            f"its entries sum to 1, as in a discrete-time chain; if they are rates, {_ASK}"
        )
    if (matrix.diagonal() >= 0).all() and matrix.data.min(initial=0) < 0:
        raise ModelError("its diagonal is positive and its rates negative; give Q, not -Q or I - P")
    if not (matrix != matrix.T).nnz:
        return "rows"
    if bare:
        raise ModelError(f"it has no diagonal to tell its orientation by; {_ASK}")
    if max(rows, columns) < ROUNDING and max(rows, columns) < 1e3 * max(min(rows, columns), 1e-16):
        raise ModelError(f"both its rows and its columns sum to zero, which is ambiguous; {_ASK}")
    if columns < min(rows, ROUNDING):
        message = (
            f"{source.path}: only its columns sum to zero, so it is read as the transpose of Q"
        )
        warnings.warn(message, stacklevel=5)
        return "columns"
    return "rows"
