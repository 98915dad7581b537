"""Fill a box with lines, refine it to the tolerance, and damp or shrink it until it is valid."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.progress import Progress
from nlmodes.families.atlas import Atlas
from nlmodes.families.multi import plans, tensors
from nlmodes.families.multi.frames import margins
from nlmodes.families.multi.lines import Block, stacked
from nlmodes.families.multi.plans import Cost, Failed, Failure, Job, Plan
from nlmodes.parallel.checkpoints import Checkpoint
from nlmodes.parallel.identity import digest
from nlmodes.parallel.tasks import run_tasks

FOLDS = "the family folds over, so that theta and q would not be coordinates"

# The least distance from a fold, while more damping is left to try, and when none is.
_GOOD_MARGIN, _LEAST_MARGIN = 0.2, 0.02
_SHRINK, _MOST_SHRINKS = 0.75, 40  # a box shrinks by this factor, to 1e-5 of its size at least


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory: float

    def check(self, cost: Cost, *, least: bool = False) -> None:
        if cost.memory > self.memory:
            limit = f"max_memory of {self.memory / 1e6:,.6g} MB"
        elif cost.seconds > self.seconds:
            limit = f"max_seconds of {self.seconds:,.6g}"
        else:
            return
        raise NlmodesError(
            f"This family would take {'at the very least ' * least}{cost}, which is past the "
            f"{limit}. Keep the weaker modes as Floquet coordinates, with reduce(family, "
            "floquet=[...]); loosen the tolerance; narrow the ranges; or raise the limit."
        )


@dataclass(frozen=True, eq=False)
class Builder:
    job: Job
    name: str  #: the digest of the job
    checkpoint: Checkpoint
    executor: Executor | None = None
    limits: Limits = Limits(np.inf, np.inf)
    progress: bool | None = None

    def settle(self, ranges: Array, dampings: tuple[float, ...]) -> tuple[Atlas, Plan, str]:
        """The family at the least damping that serves, and why its box was shrunk, if it was."""
        search = Search(self, ranges, dampings)
        while True:
            plan, smooth_only = search.next_plan()
            try:
                return *self._refined(plan, smooth_only), search.shrunk
            except Failed as failed:
                search.reject(failed.args[0])

    def _refined(self, plan: Plan, smooth_only: bool) -> tuple[Atlas, Plan]:
        job, problems = self.job, self.job.solver(plan.damping).problems
        while True:
            with plans.blamed(None):
                block = self._filled(plan)
            errors = tensors.axis_errors(problems[0], block)
            if block.residual.max() > 10 * job.tolerance:
                raise Failed(Failure(plans.TOO_SHARP.text))
            if max(errors) <= job.tolerance:
                break
            degrees = tuple(map(partial(_enough, job.tolerance), plan.degrees, errors))
            if degrees == plan.degrees or (
                smooth_only and max(errors) > 10 * max(job.tolerance, 1e-4)
            ):
                raise Failed(Failure(plans.TOO_SHARP.text))
            plan = replace(plan, degrees=degrees)
        axes, damping = plan.axes, job.solver(plan.damping).damping
        atlas = Atlas(
            job.rest,
            tensors.orbit_series(axes, block, problems[0].weights[0], job.tolerance),
            block.omega.reshape(len(block.omega), -1)[:, 0].copy(),
            tensors.coordinates(axes, block, problems, damping, job.tolerance),
            max(job.tolerance, float(block.residual.max())),
        )
        del block
        if not margins(job.system.field, atlas).min() > (
            _GOOD_MARGIN if smooth_only else _LEAST_MARGIN
        ):
            raise Failed(Failure(FOLDS))
        return atlas, plan

    def _filled(self, plan: Plan) -> Block:
        cost = plans.cost_of(plan, self.job.system.n_states)
        self.limits.check(cost)
        name = digest(self.name, plan.ranges, plan.damping, plan.degrees)
        nodes, solver = [axis.nodes for axis in plan.axes], self.job.solver(plan.damping)
        spine = self.checkpoint.kept(name, lambda: solver.spine(nodes[0], self.job.law(plan.side)))
        rows, columns = len(nodes[0]), len(nodes[1])
        with Progress(f"Lines ({cost})", rows * (1 + columns), self.progress) as bar:
            done = iter(range(1, rows * (1 + columns) + 1))

            def grown(origins: list[Block], axis: int, along: list[Array]) -> list[Block]:
                tasks = {
                    f"{name}-{axis}-{i}": (plan.damping, origin, axis, along)
                    for i, origin in enumerate(origins)
                }
                place = self.executor, self.checkpoint
                return run_tasks(_lines, self.job, tasks, *place, lambda: bar.show(next(done)))

            ribs = grown([spine[i] for i in range(rows)], 1, nodes[1:2])
            rest = grown([rib[j] for rib in ribs for j in range(columns)], 2, nodes[2:])
        return stacked(rest).reshaped((rows, columns))


def _lines(job: Job, task: tuple[float, Block, int, list[Array]]) -> Block:
    damping, origin, axis, nodes = task
    return job.solver(damping).lines(origin, axis, nodes)


def _enough(tolerance: float, degree: int, error: float) -> int:
    """The degree at which a geometric series with this error would meet the tolerance."""
    if error <= tolerance:
        return degree
    wanted = (degree + 1) * np.log(0.5 * tolerance) / np.log(min(error, 0.1)) - 1
    return min(degree + 2 * int(np.clip(np.ceil((wanted - degree) / 2), 1, 4)), plans.MOST_DEGREE)


class Search:
    """Goes through the dampings, least first, and then again on ever smaller boxes."""

    def __init__(self, builder: Builder, ranges: Array, dampings: tuple[float, ...]) -> None:
        self._builder, self._ranges, self._dampings = builder, ranges, dampings
        self._failures = 0
        self.shrunk = ""

    def next_plan(self) -> tuple[Plan, bool]:
        """The next that passes its pilot lines, and whether there is more damping left to try."""
        builder, kept, q_max = self._builder, self._builder.checkpoint.kept, self._ranges[0]
        side = kept(digest(builder.name, q_max), partial(plans.side_of, builder.job, q_max))
        while True:
            damping = self._dampings[self._failures % len(self._dampings)]
            smooth_only = damping != self._dampings[-1]
            find = partial(
                plans.pilot, builder.job, self._ranges, damping, side, smooth_only=smooth_only
            )
            plan = kept(digest(builder.name, self._ranges, damping, side, smooth_only), find)
            if isinstance(plan, Plan):
                return plan, smooth_only
            self.reject(plan)

    def reject(self, failure: Failure) -> None:
        self._failures += 1
        rounds, rung = divmod(self._failures, len(self._dampings))
        if rung:
            return
        if rounds > _MOST_SHRINKS:
            raise NlmodesError(
                f"No family could be found, even on a far smaller box: {failure.reason}. Check "
                "that the model is defined and differentiable near its fixed point, give smaller "
                "ranges, and leave damping to be chosen."
            )
        self.shrunk, self._ranges = failure.reason, self._ranges.copy()
        self._ranges[slice(None) if failure.mode is None else failure.mode] *= _SHRINK
