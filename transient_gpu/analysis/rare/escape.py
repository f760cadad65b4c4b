"""What becomes of the mass that passes the faces of unbounded variables, given all the time.

No finite region shows that, so it is judged from the model, at a sample of states further out.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ...chains import Chain
from ...chains.schedule import periods_of
from ...chains.templates import Face
from ...driver.drift import reach_beyond
from ...errors import ConvergenceError, ModelError
from ...expressions import Expression, evaluate, parsed, substituted
from ...expressions.tree import thresholds
from .region import Region

# The target is looked for at so many values beyond a face, then at powers of 2 up to this one, and
# each time with so many values of the other variables.
_NEAR, _DOUBLINGS, _SAMPLES = 1 << 14, 50, 128
# The drift is probed at so many values. One that turns more often only alternates, as with parity.
_PROBES, _MOST_TURNS = 400, 4
_MINOR = 1e-3  # A face that has caught less than this share of what another has is not judged.
# Faces that still catch this much on so many states are given up, unless the target lies beyond.
_MOST_STATES, _MUCH = 1_000_000, 1e-7


def leaves_for_good(region: Region, escapes: np.ndarray) -> bool:
    """Whether the mass that the faces have caught drifts on for ever, and meets no target."""
    faces = _catching(region, escapes)
    if not (region.model.faces and faces) or any(_may_meet_target(region, f) for f in faces):
        return False
    return all(_drifts_out(region.model, face) for face in faces)


def may_hold_up(region: Region, face: Face) -> bool:
    """Whether the mass that passes a `face` may stay out long enough to count, however little.

    That takes rates that change their form further on, or a drift that turns, near enough to be
    included. It also takes a drift that leads away from the target, which is refused in the end.
    """
    model = region.model
    source = periods_of(model)[-1][1].source
    if source is None or not model.bounds.keys() >= set(model.names):  # An axis may be a module.
        return False
    length = len(model.spans[face.axis]) if model.faces else region.chain.shape[face.axis]
    reach = _MOST_STATES / region.chain.size * length
    if any(0 <= face.sign * (value - face.value) < reach for value in source.thresholds(face.axis)):
        return True
    distances = np.unique(np.geomspace(1, 1 + reach, _PROBES).round()) - 1
    values = _beyond(model, face, face.value + face.sign * distances, [])
    states = np.stack(np.broadcast_arrays(*values.values()), axis=-1).astype(float)
    drift = face.sign * source.drift(face.axis, states.reshape(-1, len(values)), np.inf)
    is_outward = (drift.reshape(states.shape[:2]) > 0).all(axis=1)
    if not is_outward[0] or _may_meet_target(region, face):
        return 0 < np.diff(is_outward).sum() <= _MOST_TURNS and region.chain.size <= _MOST_STATES
    if region.chain.size > _MOST_STATES:
        raise ConvergenceError(
            f"{model.names[face.axis]!r} may pass {face.value:,} and drift on, away from the "
            "target, and how long it then takes is unknown; give it a closer bound"
        )
    return True


def require_hope(region: Region, escapes: np.ndarray) -> None:
    """Refuse to grow a large region whose faces go on catching the mass, far from any target."""
    if not region.model.faces or region.chain.size <= _MOST_STATES or escapes.sum() < _MUCH:
        return
    face = list(region.edges)[int(escapes.argmax())]
    target = written_out(region.model, region.stop.target)
    name = region.model.names[face.axis]
    if not (target and any(face.sign * (v - face.value) >= 0 for v in thresholds([target], name))):
        raise ConvergenceError(
            f"{name!r} passes {face.value:,} before the target with a probability of "
            f"{escapes.max():.1e}, and what happens then is unknown; give it a bound"
        )


def _catching(region: Region, escapes: np.ndarray) -> list[Face]:
    pairs = zip(region.edges, escapes, strict=True)
    return [face for face, mass in pairs if mass >= _MINOR * escapes.max()]


def _drifts_out(model: Chain, face: Face) -> bool:
    try:
        reach_beyond(model, {face: 1.0}, np.inf)
    except ConvergenceError:  # It refuses a variable whose drift is outward wherever it looks.
        return True
    return False


def _may_meet_target(region: Region, face: Face) -> bool:
    model = region.model
    if (target := written_out(model, region.stop.target)) is None:
        return True
    named = [v + k for v in thresholds([target], model.names[face.axis]) for k in (-1, 0, 1)]
    distances = np.union1d(np.arange(_NEAR), 2.0 ** np.arange(_DOUBLINGS))
    far = np.append(face.value + face.sign * distances, np.floor(named))
    return bool(np.any(evaluate(target, _beyond(model, face, far, [target]))))


def _beyond(
    model: Chain, face: Face, far: np.ndarray, conditions: list[Expression]
) -> dict[str, Any]:
    """Return a column of those values `far` that lie beyond a `face`, and rows of the others.

    Those are a sample, which favours the ends and the thresholds of some `conditions`.
    """
    rng, values = np.random.default_rng(0), dict[str, Any]()
    for name, span in zip(model.names, model.spans, strict=True):
        own = [v + k for v in thresholds(conditions, name) for k in (-1, 0, 1)]
        special = np.clip(np.floor([span[0], span[-1], *own]), *model.bounds[name])
        anywhere = rng.integers(span.start, span.stop, _SAMPLES)
        values[name] = np.where(
            rng.random(_SAMPLES) < 0.25, anywhere, rng.choice(special, _SAMPLES)
        )
    name = model.names[face.axis]
    values[name] = far[face.sign * (far - face.value) >= 0, None].clip(*model.bounds[name])
    return values


def written_out(model: Chain, target: Any) -> Expression | None:
    """Return the `target` in the model's variables, unless it has no such form."""
    if not isinstance(target, str):
        return None
    labels, model = model.labels, periods_of(model)[-1][1]
    written = [getattr(own, "expressions", {}) for own in (model.labels, labels)]
    meanings = {**model.definitions, **written[0], **written[1]}
    for name in model.names:
        for end, value in zip(("empty", "full"), model.bounds[name], strict=True):
            if target == f"{name}:{end}":
                target = f"{name!r} == {value}"
    with suppress(ModelError):
        tree = meanings.get(target) or parsed("target", target, {*model.names, *meanings})
        tree = substituted(tree, meanings)
        return tree if tree.names <= set(model.names) else None
    return None
