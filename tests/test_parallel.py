"""Process pools, a local Dask cluster, deaths of workers, and checkpoints."""

import os
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from common import family

import nlmodes as nm
from nlmodes.cli import main

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


def build(system=None, **options):
    return nm.continue_modes(system or nm.models.ieee9(), [8.69, 13.36], ranges=[2, 1], **options)


serial = cache(build)


def assert_same(found):
    np.testing.assert_allclose(found.atlas.orbits.values, serial().atlas.orbits.values, atol=1e-12)
    np.testing.assert_allclose(found.kappa, serial().kappa, atol=1e-12)


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    http = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=http, **options) as made:
        yield made


def die_once(marker, function, *arguments):
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return function(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)


class Deadly(Executor):
    """Kills the worker that takes the tenth task."""

    def __init__(self, inner, marker):
        self.inner, self.marker, self.count = inner, marker, 0

    def submit(self, function, *arguments):
        self.count += 1
        if self.count == 10:
            return self.inner.submit(die_once, str(self.marker), function, *arguments)
        return self.inner.submit(function, *arguments)


class Counting(Executor):
    """Works in this process, and is interrupted at the task of a given number."""

    def __init__(self, interrupt=None):
        self.done, self.interrupt = 0, interrupt

    def submit(self, function, *arguments):
        if self.done == self.interrupt:
            raise KeyboardInterrupt
        future = Future()
        future.set_result(function(*arguments))
        self.done += 1
        return future


@pytest.mark.parametrize("pool", [nm.workers, ProcessPoolExecutor, ThreadPoolExecutor])
def test_pools_give_the_serial_family(pool):
    with pool(2) as executor:
        assert_same(build(executor=executor))


def test_dask_gives_the_serial_family_even_if_a_worker_is_killed(cluster, tmp_path):
    import cloudpickle
    from distributed import Client

    with Client(cluster) as client:
        assert_same(build(executor=client))
    # The workers cannot import this file, so its function goes to them whole.
    cloudpickle.register_pickle_by_value(__import__(__name__))
    with nm.workers(scheduler=cluster.scheduler_address) as executor:
        assert_same(build(executor=Deadly(executor, tmp_path / "died")))
    assert (tmp_path / "died").exists()


def test_the_command_uses_a_scheduler(cluster, tmp_path):
    flags = ["run", "ieee9", "--frequency", "8.69", "13.36", "--q-max", "2", "1", "--scheduler"]
    assert main([*flags, cluster.scheduler_address, "--out", str(tmp_path)]) == 0
    assert_same(nm.load(tmp_path / "family.npz"))


def test_our_pool_outlives_a_killed_worker(tmp_path):
    with nm.workers(2) as executor:
        assert_same(build(executor=Deadly(executor, tmp_path / "died")))
    assert (tmp_path / "died").exists()


def test_a_broken_pool_leaves_the_rest_to_this_process(tmp_path):
    with ProcessPoolExecutor(2) as executor, pytest.warns(nm.NlmodesWarning, match="broke"):
        assert_same(build(executor=Deadly(executor, tmp_path / "died")))


@pytest.mark.parametrize("on_disk", [True, False])
def test_an_interrupted_run_resumes_without_redoing_work(on_disk, tmp_path):
    whole, first, second = Counting(), Counting(interrupt=15), Counting()
    build(executor=whole)
    folder = tmp_path if on_disk else None
    with pytest.raises(KeyboardInterrupt):
        build(executor=first, checkpoint=folder)
    assert_same(build(executor=second, checkpoint=folder))
    assert second.done == whole.done - 15


def test_a_checkpoint_serves_only_its_own_job_and_survives_damage(tmp_path):
    build(checkpoint=tmp_path)
    for path in sorted(tmp_path.glob("*-2-*"))[:2]:
        path.write_bytes(path.read_bytes()[:100])
    again = Counting()
    with pytest.warns(nm.NlmodesWarning, match="redone"):
        assert_same(build(executor=again, checkpoint=tmp_path))
    other = build(nm.models.ieee9().with_parameters({"D_1": 30}), checkpoint=tmp_path)
    assert again.done == 2 and abs(other.kappa.flat[0] - serial().kappa.flat[0]) > 1e-3


def test_a_sweep_over_parameters_and_modes(tmp_path):
    options = {"parameters": {"stiffness": [3, 12]}, "options": {"q_max": 0.5}}
    with nm.workers(2) as executor:
        sweep = nm.sweep_modes(
            nm.models.shaw_pierre(), [1, 9], executor=executor, checkpoint=tmp_path, **options
        )
    idle = Counting(interrupt=0)
    stored = nm.sweep_modes(
        nm.models.shaw_pierre(), [1, 9], executor=idle, checkpoint=tmp_path, **options
    )
    assert sweep.cases[1] == {"stiffness": 3, "frequency": 9}
    first = [found.effective_frequency[0] for found in sweep]
    np.testing.assert_allclose(first, np.sqrt([3, 9, 12, 36]), 2e-4)
    for found, again in zip(sweep, stored, strict=True):
        np.testing.assert_array_equal(found.effective_frequency, again.effective_frequency)


def test_a_sweep_over_amplitudes_of_a_reduced_model(tmp_path):
    rom = nm.reduce(family("duffing"))
    for executor in (nm.workers(2), Counting(interrupt=0)):
        with executor as pool:
            sweep = nm.sweep_responses(
                rom, [0.01, 0.1], (0.5, 2), executor=pool, checkpoint=tmp_path
            )
        assert len(sweep[0].folds) == 0 and sweep[1].family is rom.family
        np.testing.assert_allclose(sweep[1].folds, [1.1676318, 1.5217519], 1e-5)


def test_a_case_that_fails_leaves_the_others():
    with pytest.warns(nm.NlmodesWarning, match="1 of 2 cases"):
        sweep = nm.sweep_modes(nm.models.duffing(), parameters={"damping": [-0.1, 0.1]})
    assert sweep[0] is None and "unstable" in sweep.errors[0]
    assert sweep[1].completed and sweep.errors[1] is None


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda s: nm.sweep_modes(s, parameters={"dampng": [1]}), "damping"),
        (lambda s: nm.sweep_modes(s, parameters={"cubic": []}), "one or more"),
        (lambda s: nm.sweep_modes(s, options={"qmax": 1}), "q_max"),
        (lambda s: nm.sweep_responses(s, [0], (1, 2)), "positive"),
        (lambda s: nm.sweep_responses(s, [1], (1, 2), options={"output": "y"}), "output"),
        (lambda s: nm.workers(0).__enter__(), "number of workers"),
        (lambda s: nm.workers(2, scheduler="x").__enter__(), "not both"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(nm.NlmodesError, match=message):
        call(nm.models.duffing())
