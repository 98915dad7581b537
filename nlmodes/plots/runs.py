"""Runs against time: full, reduced and linear side by side."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.plots import style
from nlmodes.systems.arguments import check_outputs

if TYPE_CHECKING:
    from nlmodes.simulation import Run

SIZE = (9.0, 6.5)

_MOST_PANELS = 3
_MOST_INPUTS = 6
_LOOKS: dict[str, dict[str, Any]] = {
    "full": {"color": style.INK, "linestyle": (0, (4, 2.5)), "linewidth": 1.2, "zorder": 4},
    "reduced": {"color": style.SKY, "linewidth": 2.4, "zorder": 3},
    "linear": {"color": style.RED, "linewidth": 1.0, "zorder": 2},
}


def plot_runs(
    runs: Run | Sequence[Run],
    *,
    outputs: Any = None,
    labels: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each output; then the distance from a full run, and the input, where they exist.

    Parameters
    ----------
    runs : Run or sequence of Run
        Results of `simulate`, of models of one system.
    outputs : name, index or vector, or a list of them, optional
        Default: those of the first run, or else up to three of the model's named outputs or of
        its states.
    labels : sequence of str, optional
        One for each run. Default: "full", "reduced" or "linear".
    figure : Figure, optional
        An empty figure to draw in. Default: a new one, from pyplot.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np
    >>> import nlmodes as nm
    >>> from nlmodes.plots import plot_runs
    >>> system, t = nm.models.pendulum(), np.linspace(0, 20, 201)
    >>> figure = plot_runs([model.simulate(t, [2, 0]) for model in (system, system.linearize())])
    """
    runs, names = _checked([runs] if style.is_a(runs, "Run") else runs, labels)
    signals = _signals(runs, outputs)
    reference = next((run for run in runs if run.label == "full"), None)
    errors = [None if reference is None else distance(run, reference) for run in runs]
    compared = any(error is not None for error in errors)
    longest = max(runs, key=lambda run: run.t[-1])
    forced = bool(longest.u.any())
    heights = [3.0] * len(signals) + [2.0] * compared + [1.3] * forced
    figure = style.figure_of(figure, SIZE)
    margins = {"left": 0.1, "right": 0.975, "bottom": 0.08, "top": 0.92, "hspace": 0.2}
    grid = figure.subplots(
        len(heights), sharex=True, squeeze=False, height_ratios=heights, gridspec_kw=margins
    )
    axes, looks = list(grid[:, 0]), _looks(runs)
    for ax, (name, values) in zip(axes, signals, strict=False):
        for run, y, look in zip(runs, values, looks, strict=True):
            ax.plot(run.t, y, **look)
            if not run.completed:
                ax.scatter(run.t[-1], y[-1], marker="X", s=55, color=look["color"], zorder=5)
        style.dress(ax, "", style.short(name))
    notes = [name + _note(run) for run, name in zip(runs, names, strict=True)]
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3}
    style.legend(axes[0], list(zip(axes[0].lines, notes, strict=True)), **place)
    if compared:
        _draw_errors(axes[len(signals)], runs, errors, looks)
    if forced:
        _draw_input(axes[-1], longest)
    axes[-1].set_xlabel("t")
    axes[-1].margins(x=0)
    if longest.t[-1] > longest.t[0]:
        axes[-1].set_xlim(min(run.t[0] for run in runs), longest.t[-1])
    return figure


def distance(run: Run, reference: Run) -> Array | None:
    """|x - x_reference| at the times that both reached; None if they have other times."""
    count = min(len(run.t), len(reference.t))
    if run is reference or not np.array_equal(run.t[:count], reference.t[:count]):
        return None
    return np.linalg.norm(run.x[:count] - reference.x[:count], axis=1)


def _checked(runs: Any, labels: Any) -> tuple[list[Run], list[str]]:
    runs = list(runs) if np.iterable(runs) else []
    if not runs or not all(style.is_a(run, "Run") for run in runs):
        raise NlmodesError("plot_runs needs a result of simulate, or a list of them.")
    if len({run.system.n_states for run in runs}) > 1:
        raise NlmodesError("The runs are of models with different states. Plot them apart.")
    labels = [labels] if isinstance(labels, str) else labels
    names = [run.label for run in runs] if labels is None else list(map(str, labels))
    if len(names) != len(runs):
        raise NlmodesError(f"There are {len(runs)} runs but {len(names)} labels.")
    return runs, names


def _signals(runs: list[Run], outputs: Any) -> list[tuple[str, list[Array]]]:
    """For each panel, its name and each run's values."""
    first, system = runs[0], runs[0].system
    named = system.output_names + system.state_names
    if outputs is None and first.output_names:
        if all(run.output_names == first.output_names for run in runs):
            columns = enumerate(first.output_names)
            return [(name, [np.asarray(run.y)[:, j] for run in runs]) for j, name in columns]
        outputs = [name for name in first.output_names if name in named] or None
    if outputs is None:
        outputs = (system.output_names or system.state_names)[:_MOST_PANELS]
    return [
        (out.name, [out(run.x, run.u if out.uses_input else None) for run in runs])
        for out in check_outputs(system, outputs)
    ]


def _looks(runs: list[Run]) -> list[dict[str, Any]]:
    """The first run of each kind has that kind's look, and further ones a colour of their own."""
    if len({run.label for run in runs}) == 1:
        return [{"color": colour} for _, colour in zip(runs, cycle(style.COLOURS))]
    unused, spare = dict(_LOOKS), cycle([style.GREEN, style.ORANGE, style.PURPLE, style.BLUE])
    return [unused.pop(run.label, {}) or {"color": next(spare)} for run in runs]


def _note(run: Run) -> str:
    notes = [] if run.completed else [f"ends at t = {run.t_stop:.4g}"]
    if run.error_estimate is not None:
        notes.append(f"estimated error {run.error_estimate:.1e}")
    return f" ({', '.join(notes)})" if notes else ""


def _draw_errors(
    ax: Axes, runs: list[Run], errors: list[Array | None], looks: list[dict[str, Any]]
) -> None:
    found = [error for error in errors if error is not None]
    for run, error, look in zip(runs, errors, looks, strict=True):
        if error is not None:
            ax.plot(run.t[: len(error)], np.where(error > 0, error, np.nan), color=look["color"])
    style.dress(ax, "", "|x − full x|")
    # Every error starts from nothing, and the axis need not follow it there.
    style.decades(ax, *found, floor=max(1e-3 * min(error.max() for error in found), 1e-300))


def _draw_input(ax: Axes, run: Run) -> None:
    active = np.flatnonzero(run.u.any(axis=0))
    names = [style.short(run.system.input_names[j]) for j in active]
    colours = cycle([style.GREY] if len(active) == 1 else style.COLOURS)
    lines = [ax.plot(run.t, run.u[:, j], color=next(colours), linewidth=1.2)[0] for j in active]
    style.dress(ax, "", names[0] if len(active) == 1 else "inputs")
    if 1 < len(active) <= _MOST_INPUTS:
        style.legend(ax, list(zip(lines, names, strict=True)), loc="upper right", ncols=3)
