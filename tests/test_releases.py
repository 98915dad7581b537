"""Programs written for version 0.1.0, and files saved by it, keep working."""

import json
from functools import cache

import numpy as np
import pytest
import releases
from common import DATA

FOLDER = DATA / "format-1"
POSITIONAL = "POSITIONAL_OR_KEYWORD"

pytestmark = pytest.mark.filterwarnings("ignore::nlmodes.NlmodesWarning")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_a_saved_file_gives_the_numbers_that_the_release_gave(path):
    found = releases.numbers(releases.opened(path))
    with np.load(FOLDER / "promises" / "numbers.npz") as saved:
        names = [key.split("/")[1] for key in saved if key.startswith(f"{path.stem}/")]
        assert len(names) > 6
        for name in names:
            old = saved[f"{path.stem}/{name}"]
            slack = 1e-9 * np.abs(old).max()
            np.testing.assert_allclose(found[name], old, rtol=0, atol=slack, err_msg=name)


@cache
def interfaces():
    old = json.loads((FOLDER / "promises" / "interface.json").read_text())
    results = (releases.opened(FOLDER / f"{name}.npz") for name in ("equations", "several-modes"))
    return old, releases.interface(*results)


#: Defaults that now mean: as before wherever that worked, and something else where it was refused.
WIDER_DEFAULTS = {("nlmodes.continue_mode", "period")}


def breaks(name, old, new):
    now = {argument: (kind, default) for argument, kind, default in new}
    order = [argument for argument, kind, _ in new if kind == POSITIONAL]
    for place, (argument, kind, default) in enumerate(old):
        if argument not in now:
            yield f"{name} has lost {argument}"
        elif kind == POSITIONAL and order[place : place + 1] != [argument]:
            yield f"{name} has moved {argument}"
        elif default not in (None, now[argument][1]) and (name, argument) not in WIDER_DEFAULTS:
            yield f"{name} has {argument}={now[argument][1]}, not {default}"
    for argument, (kind, default) in now.items():
        if default is None and "VAR" not in kind and argument not in [each[0] for each in old]:
            yield f"{name} now needs {argument}"


def test_every_public_name_and_argument_is_still_there():
    old, new = (each["names"] for each in interfaces())
    assert sorted(old.keys() - new.keys()) == []
    assert [text for k in old if old[k] for text in breaks(k, old[k], new[k] or [])] == []


def test_every_flag_still_takes_what_it_took():
    old, new = (each["flags"] for each in interfaces())
    assert sorted(old.keys() - new.keys()) == []
    for flag, (count, choices, _) in old.items():
        assert new[flag][0] in {count, {2: "+", None: "?"}.get(count, count)}, flag
        assert not new[flag][1] or set(choices) <= set(new[flag][1]), flag
    commands = {flag.split()[0] for flag in old}
    needed = {flag for flag in new if new[flag][2] and flag.split()[0] in commands}
    assert needed <= {flag for flag in old if old[flag][2]}
