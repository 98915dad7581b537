"""Process pools, a local Dask cluster, deaths of workers, and checkpoints."""

import math
import os
import signal
import time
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


def through_workers_and_files(folder, sweep, *arguments, **options):
    """The last result of a sweep that ran on workers, as a second call reads it from disk."""
    for executor in (nm.workers(2), Counting(interrupt=0)):
        with executor as pool:
            found = sweep(*arguments, executor=pool, checkpoint=folder, **options)
    return found[-1]


def test_a_sweep_of_free_families(tmp_path):
    system, goal = nm.models.duffing(damping=0), {"until": {"x": 2.0}}
    found = through_workers_and_files(
        tmp_path, nm.sweep_modes, system, parameters={"cubic": [0.5, 1]}, options=goal
    )
    frequency = np.interp(2.0, found.amplitude("x"), found.effective_frequency)
    assert found.free and frequency == pytest.approx(1.976016, rel=1e-4)


def test_a_sweep_of_a_mesh(tmp_path):
    bar = nm.System.from_mesh(
        nm.box_mesh((1, 0.02, 0.01), (8, 1, 1)),
        material={"young": 210e9, "poisson": 0.3, "density": 7800},
        fixed=["xmin", "xmax"],
        outputs={"middle": {"at": (0.5, 0.01, 0.005), "along": "z"}},
    )
    goal = {"until": {"middle": 0.003}}
    direct = nm.continue_mode(bar, 340, **goal)
    found = through_workers_and_files(tmp_path, nm.sweep_modes, bar, [340], options=goal)
    np.testing.assert_allclose(found.effective_frequency, direct.effective_frequency, 1e-8)
    assert found.projection_error == pytest.approx(direct.projection_error)


def test_sweeps_of_all_branches_and_of_bifurcation_curves(tmp_path):
    system, values = nm.models.duffing(), {"damping": [0.05]}
    curve = through_workers_and_files(
        tmp_path, nm.sweep_responses, system, [lambda w: 0.1], (0.9, 2), options={"branches": "all"}
    )
    np.testing.assert_allclose(curve.folds, [1.1676318, 1.5217519], 1e-5)
    (fold,) = through_workers_and_files(
        tmp_path, nm.sweep_bifurcations, system, (0, 0.1), (0.9, 2), parameters=values
    )
    np.testing.assert_allclose(np.sort(fold.frequency[[0, -1]]), curve.folds, 1e-5)


def test_a_case_that_fails_leaves_the_others():
    with pytest.warns(nm.NlmodesWarning, match="1 of 2 cases"):
        sweep = nm.sweep_modes(nm.models.duffing(), parameters={"damping": [5, 0.1]})
    assert sweep[0] is None and "oscillat" in sweep.errors[0]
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


def test_a_scheduler_that_closes_gives_a_plain_error_and_the_work_is_kept(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("nlmodes.parallel.executors._CONNECT_SECONDS", 4)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    whole, rest = Counting(), Counting()
    build(executor=whole)

    class Closing(Executor):
        count = 0

        def submit(self, function, *arguments):
            self.count += 1
            if self.count != whole.done - 1:
                return executor.submit(function, *arguments)
            future = executor.submit(time.sleep, 2)  # under way when the scheduler goes
            made.close()
            return future

    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as made,
        pytest.raises(nm.NlmodesError, match="scheduler has closed"),
        nm.workers(scheduler=made.scheduler_address) as executor,
    ):
        build(executor=Closing())
    assert_same(build(executor=rest))
    assert rest.done < whole.done


def test_any_exception_in_one_case_leaves_the_others():
    def f(x, u, p):
        return x[1], u[0] - 0.1 * x[1] - math.sqrt(p[0]) * x[0] * len({"not compiled": p})

    system, values = nm.System(f, 2, parameters={"k": 1}), {"k": [-1, 16]}
    with pytest.warns(nm.NlmodesWarning, match="1 of 2 cases"):
        modes = nm.sweep_modes(system, parameters=values, options={"q_max": 0.1})
    with pytest.warns(nm.NlmodesWarning, match="1 of 2 cases"):
        curves = nm.sweep_responses(system, [0.1], (1, 3), parameters=values)
    for sweep in modes, curves:
        assert sweep[0] is None and "ValueError" in sweep.errors[0] and sweep[1].completed
