"""What `reduce` found when it chose a model for a `System`."""

from dataclasses import dataclass

from nlmodes.core import archive


@dataclass(frozen=True, repr=False)
class Report:
    """Errors are relative, and times are those of the typical run on the machine that built it."""

    n_states: int
    full_states: int
    tolerance: float
    error: float  #: 1 stands for any larger error, and for a run that leaves the model's range
    measured: bool  #: whether `error` is against a run of the full model, and not an estimate
    speedup: float | None  #: over the full model, without the error estimate; None if not timed
    build_seconds: float
    recipe: str  #: the calls that make this model

    @property
    def full_is_better(self) -> bool:
        """Whether the full model is the better choice: this one is too inaccurate, or slower."""
        return bool(self.error > self.tolerance or (self.speedup is not None and self.speedup < 1))

    def __repr__(self) -> str:
        kind = "against the full model" if self.measured else "estimated"
        if self.speedup is None:
            speed = "not measured, since the full model is too large to run"
        else:
            speed = f"{self.speedup:.3g} times as fast as the full model"
        lines = [
            f"States: {self.n_states}, for the full model's {self.full_states}",
            f"Error:  {self.error:.2g} ({kind}), for a tolerance of {self.tolerance:.2g}",
            f"Speed:  {speed}; built in {self.build_seconds:.3g} s",
            f"Recipe: {self.recipe}",
        ]
        return "\n".join(lines + ["The full model is the better choice."] * self.full_is_better)


def read_report(saved: archive.Section) -> Report:
    counts = [saved.value(key, int) for key in ("n_states", "full_states")]
    errors = [saved.value(key, float) for key in ("tolerance", "error")]
    times = saved.value("speedup", (float, type(None))), saved.value("build_seconds", float)
    measured, recipe = saved.value("measured", bool), saved.value("recipe", str)
    return Report(counts[0], counts[1], errors[0], errors[1], measured, *times, recipe)
