"""Saved families and reduced models: round trips, files of each released format, and bad files."""

import json
import os
from functools import cache

import numpy as np
import pytest
from common import DATA, THETA, by_scipy, family, invariant, relative_error, two_modes
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

SAMPLE = DATA / "format-1" / "family.npz"
RESULTS = {
    "built-in": lambda: nm.reduce(family("pendulum")),
    "ode file": lambda: nm.reduce(nm.continue_mode(nm.load_model(DATA / "models" / "hh.ode"))),
    "invariant": lambda: nm.reduce(invariant("new_england")),
    "paper's form": lambda: nm.reduce(family("ieee9", frequency=8.69), floquet=13, form="paper"),
    "extra states": lambda: nm.reduce(family("planar_oscillators"), extra_states=2),
    "two modes": lambda: nm.reduce(two_modes(), floquet=[-0.5]),
}


@cache
def cubic(stiffness):
    return nm.System(
        lambda x, u: np.array([x[1], u[0] - 0.1 * x[1] - x[0] - stiffness * x[0] ** 3]), 2
    )


@pytest.mark.parametrize("name", RESULTS)
def test_a_round_trip_changes_nothing(name, tmp_path):
    rom = RESULTS[name]()
    rom.save(tmp_path / "rom.npz")
    rom.family.save(tmp_path / "family.npz")
    loaded, found = nm.load(tmp_path / "rom.npz"), nm.load(tmp_path / "family.npz")
    y = np.linspace(0.1, 0.2, rom.n_states)
    np.testing.assert_array_equal(loaded.rhs(y, 0.1), rom.rhs(y, 0.1))
    np.testing.assert_array_equal(loaded.reconstruct(y), rom.reconstruct(y))
    np.testing.assert_array_equal(found.kappa, rom.family.kappa)
    assert repr(found) == repr(rom.family) and loaded.state_names == rom.state_names
    with np.load(tmp_path / "rom.npz", allow_pickle=False) as arrays:
        assert all(arrays[key].dtype != object for key in arrays)


@pytest.mark.parametrize(
    "name, kind, states",
    [
        ("family", nm.Family, 2),
        ("invariant", nm.Family, 2),
        ("several-modes", nm.MultiFamily, 4),
        ("reduced", nm.ReducedModel, 5),
    ],
)
def test_files_of_format_1_open_and_work(name, kind, states):
    """These files are never written again: they stand for those that users hold."""
    saved = nm.load(DATA / "format-1" / f"{name}.npz")
    rom, t = saved if kind is nm.ReducedModel else nm.reduce(saved), np.linspace(0, 3, 31)
    assert isinstance(saved, kind) and rom.n_states == states
    assert getattr(saved, "invariant", False) == (name == "invariant")
    x0 = rom.reconstruct(0.5 * rom.q_max * np.eye(states)[0])
    assert relative_error(rom.simulate(t, x0), by_scipy(rom.system, t, x0)) < 1e-3
    q = np.eye(len(rom.family.atlas.orbits.axes))[0] * 0.5 * rom.q_max
    products = (rom.family.adjoint(THETA, q) * rom.family.eigenfunction(THETA, q)).sum(axis=1)
    np.testing.assert_allclose(products, 1, atol=1e-2)


def test_a_callable_must_be_given_again_and_be_the_same(tmp_path):
    found, path = nm.continue_mode(cubic(1.0), q_max=1), tmp_path / "mode.npz"
    found.save(path)
    with pytest.raises(nm.NlmodesError, match="system=..."):
        nm.load(path)
    with pytest.raises(nm.NlmodesError, match="not the one that was saved"):
        nm.load(path, system=cubic(1.001))
    loaded = nm.load(path, system=cubic(1.0))
    np.testing.assert_array_equal(loaded.effective_frequency, found.effective_frequency)


def rewritten(path, header=(), **changes):
    arrays = dict(np.load(SAMPLE))
    text = json.dumps(json.loads(arrays["nlmodes"].tobytes()) | dict(header))
    np.savez(path, **arrays | {"nlmodes": np.frombuffer(text.encode(), np.uint8)} | changes)


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: None, "No such file|not exist|no file"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(SAMPLE.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_text("q,omega\n"), "not a file saved by nlmodes"),
        (lambda path: np.savez(path, x=np.ones(3)), "not a file saved by nlmodes"),
        (lambda path: rewritten(path, {"format": 99}), "newer version"),
        (lambda path: rewritten(path, **{"family/orbits": np.ones((2, 3, 2))}), "damaged"),
        (lambda path: rewritten(path, **{"family/rest": np.array([{}, {}])}), "damaged"),
    ],
)
def test_bad_files_say_what_is_wrong(write, message, tmp_path):
    write(tmp_path / "mode.npz")
    with pytest.raises(nm.NlmodesError, match=message):
        nm.load(tmp_path / "mode.npz")


@settings(
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(place=st.integers(0, SAMPLE.stat().st_size - 1), bit=st.integers(0, 7))
def test_a_flipped_bit_is_noticed_or_harmless(place, bit, tmp_path):
    data = bytearray(SAMPLE.read_bytes())
    data[place] ^= 1 << bit
    (tmp_path / "mode.npz").write_bytes(data)
    try:
        found = nm.load(tmp_path / "mode.npz")
    except nm.NlmodesError:
        return
    np.testing.assert_array_equal(found.orbit(THETA, 0.5), nm.load(SAMPLE).orbit(THETA, 0.5))


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "mode.npz").write_bytes(SAMPLE.read_bytes())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(nm.NlmodesError, match="No space"):
        family("pendulum").save(tmp_path / "mode.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [SAMPLE.read_bytes()]
