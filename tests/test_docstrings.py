"""Every public name has a NumPy-style docstring, and the examples in it run.

An example starts from an empty namespace in an empty folder, so it imports what it uses.
"""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property

import matplotlib.pyplot as plt
import pytest

import nlmodes as nm
import nlmodes.plots

INTERNAL = {"atlas", "field"}  # attributes that the manual declares internal
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)


def exported():
    for module in nm, nm.models, nlmodes.plots:
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}".removeprefix("nlmodes."), item


def members(cls):
    """The public methods and properties that nlmodes gives a class, inherited ones too."""
    for name, member in inspect.getmembers_static(cls):
        if name.startswith("_") or name in INTERNAL:
            continue
        if isinstance(member, property | cached_property):
            yield name, member
        elif inspect.isfunction(member) or isinstance(member, staticmethod | classmethod):
            yield name, getattr(cls, name)


EXPORTS = dict(exported())
PUBLIC = EXPORTS | {
    f"{owner}.{name}": member
    for owner, cls in EXPORTS.items()
    if inspect.isclass(cls)
    for name, member in members(cls)
}


def docstring(item):
    """A class may not borrow the docstring of its base."""
    return inspect.cleandoc(item.__doc__ or "") if inspect.isclass(item) else inspect.getdoc(item)


def sections(text):
    summary, *rest = HEADING.split(text or "")
    return {"": summary.strip()} | dict(zip(rest[::2], rest[1::2], strict=True))


def entries(section):
    """The names that a section lists, on lines such as `x, y : ndarray`."""
    lines = [line for line in section.splitlines() if line and not line[0].isspace()]
    return {name.strip(" *\\") for line in lines for name in line.split(":")[0].split(",")}


def faults(item, needs_example):
    found = sections(docstring(item))
    if not found[""]:
        yield "no summary"
    if needs_example and ">>>" not in found.get("Examples", ""):
        yield "no Examples"
    if isinstance(item, property | cached_property):
        return
    if inspect.isclass(item) and issubclass(item, BaseException):
        return
    if dataclasses.is_dataclass(item):  # a result, which users read and do not construct
        fields = {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
        if missing := fields - INTERNAL - entries(found.get("Attributes", "")):
            yield f"Attributes lacks {sorted(missing)}"
        return
    signature = inspect.signature(item)
    names = {name for name in signature.parameters if name != "self" and name[0] != "_"}
    listed = entries(found.get("Parameters", "")) | entries(found.get("Other Parameters", ""))
    if missing := names - listed:
        yield f"Parameters lacks {sorted(missing)}"
    if unknown := listed - names:
        yield f"Parameters lists {sorted(unknown)}, which the signature does not have"
    returns = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    if returns and not (found.get("Returns") or found.get("Yields") or "").strip():
        yield "no Returns"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    assert list(faults(PUBLIC[name], needs_example=name in EXPORTS)) == []


def with_examples():
    """A method that two classes inherit is run once."""
    texts = {docstring(item): name for name, item in PUBLIC.items()}
    return [name for text, name in texts.items() if text and ">>>" in text]


@pytest.mark.filterwarnings("ignore::nlmodes.NlmodesWarning")
@pytest.mark.parametrize("name", with_examples())
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(docstring(PUBLIC[name]), {}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    failed = runner.run(test, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
