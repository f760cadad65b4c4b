"""Moving a distribution between boxes and layouts, on the device."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transient_gpu.backends.cpu import CpuBackend
from transient_gpu.chains.distributions import Patch, slices
from transient_gpu.driver.devices import open_gpu
from transient_gpu.methods.resident import Resident
from transient_gpu.operators.layout import Layout
from transient_gpu.operators.placement import Placement
from transient_gpu.operators.sparse_operator import InOrder
from transient_gpu.operators.uploads import Uploads

LONGEST = {1: 700, 2: 40, 3: 12, 4: 6}


def placement(box, columns, backend):
    found = Placement(shape := tuple(map(len, box)), backend)
    found.layout = InOrder(shape) if columns is None else Layout(shape, sorted(columns))
    return found


@st.composite
def two_places(draw):
    axes = draw(st.integers(1, 4))
    span = st.builds(
        lambda start, length: range(start, start + length),
        st.integers(0, LONGEST[axes] // 3),
        st.integers(1, LONGEST[axes]),
    )
    boxes, columns = st.tuples(*[span] * axes), st.none() | st.sets(st.integers(0, axes - 1))
    first = draw(boxes)
    return (first, draw(columns)), (draw(st.just(first) | boxes), draw(columns))


def check_move(backend, source, target):
    (old, _), (new, _) = source, target
    whole = np.zeros([max(a.stop, b.stop) for a, b in zip(old, new, strict=True)])
    whole[slices(old)] = 1 + np.random.default_rng(0).random([len(span) for span in old])
    first = Resident.of(Patch(old, whole[slices(old)]), placement(*source, backend), old)
    moved = Resident.of(first, placement(*target, backend), new)
    backend.clear(first.vector)  # The copy shares nothing with it.
    np.testing.assert_array_equal(moved.on_host().values, whole[slices(new)])
    held = np.count_nonzero(backend.download(moved.vector))
    assert held == np.count_nonzero(whole[slices(new)])  # So the padding is still 0.


@settings(max_examples=150)
@given(two_places())
def test_any_box_and_layout_to_any_other(places):
    check_move(CpuBackend(), *places)


@pytest.mark.parametrize(
    "source, target",
    [
        (((range(3, 20_000),), {0}), ((range(18_001),), {0})),
        (((range(20_000),), None), ((range(20_000),), {0})),
        (((range(141), range(150)), {0}), ((range(5, 160), range(1, 140)), {1})),
        (((range(27),) * 3, {1, 2}), ((range(1, 30),) * 3, {0, 2})),
    ],
)
def test_a_move_on_a_gpu_uploads_only_short_tables(machine, source, target):
    gpu = open_gpu(0)
    check_move(gpu, source, target)
    first = Resident(place := placement(*source, gpu), place.vectors(1), source[0])
    machine.log.clear()
    Resident.of(first, placement(*target, gpu), target[0])
    assert not [event for event in machine.log if event[0] == "download"]
    assert sum(event[1] for event in machine.log if event[0] == "upload") < 8 * place.size / 3


def test_a_move_between_devices(machine):
    values, box = np.arange(12.0).reshape(3, 4), (range(3), range(4))
    found = Patch(box, values)
    for backend in open_gpu(0), open_gpu(1), CpuBackend(), open_gpu(0):
        found = Resident.of(found, placement(box, {1}, backend))
    np.testing.assert_array_equal(found.on_host().values, values)


def test_noise_on_a_gpu_is_that_of_the_cpu_and_goes_up_once(machine):
    gpu, shared = open_gpu(0), Uploads()
    for box, uploads in ((range(40), range(50)), 1), ((range(33), range(60)), 0):
        ours, theirs = (placement(box, {0}, backend) for backend in (gpu, CpuBackend()))
        ours.uploads, vectors = shared, [one.vectors(1) for one in (ours, theirs)]
        machine.log.clear()
        ours.put_noise(vectors[0])
        theirs.put_noise(vectors[1])
        assert sum(e[0] == "upload" and e[1] >= 8 * ours.size for e in machine.log) == uploads
        np.testing.assert_array_equal(gpu.download(vectors[0]), vectors[1])
