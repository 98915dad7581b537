"""Model files in TOML: equations, a structure given by its matrices, or a solid."""

import re
import tomllib
from typing import Any

from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.graph import Graph
from nlmodes.expressions.scope import Scope
from nlmodes.expressions.syntax import NAME, NUMBER, excerpt, suggestion

_KEYS = ("name", "inputs", "coordinates")
_SECTIONS = (
    "parameters",
    "definitions",
    "equations",
    "constraints",
    "matrices",
    "mesh",
    "force",
    "guess",
    "outputs",
)

# tomllib takes quadratic time over a key with very many dots.
_DOTTED = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){50}""")
_BARE_KEY = re.compile(rf"^([ \t]*+)((?>{NAME})(?:\([\w, ]*+\))?)(?=[ \t]*+=(?!=))", re.MULTILINE)
_BARE_NUMBER = re.compile(rf"(?<==)[ \t]*+([-+]?(?>{NUMBER}))(?=[ \t]*+(?:#|$))", re.MULTILINE)
_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def read_toml(text: str) -> dict[str, Any]:
    """The arguments of `define_equations` or `define_structure`, or [mesh]; no file is read."""
    model = _parsed(text)
    for key, value in model.items():
        if "mesh" in model and key not in ("mesh", "parameters", "name"):
            raise NlmodesError(
                f"{_on_line(text, key)}Beside [mesh] there are only name and [parameters], not "
                f"{key[:40]!r}. What describes the solid goes within it, as in [mesh.outputs.tip]."
            )
        if key not in _KEYS + _SECTIONS:
            if isinstance(value, dict):
                problem = f"Unknown section [{key[:40]}]. {suggestion(key, _SECTIONS)}"
            else:
                problem = (
                    f"Unknown entry {key[:40]!r} at the top. {suggestion(key, _KEYS)} All else "
                    "goes under a section, such as [parameters] or [equations]."
                )
            raise NlmodesError(_on_line(text, key) + problem)
        if key in _SECTIONS and not isinstance(value, dict):
            raise NlmodesError(f"{key} must be a section: a line [{key}], then name = value lines.")
        if key in _SECTIONS and key != "mesh" and isinstance(value.get("inputs"), list):
            raise NlmodesError(f"inputs stands in [{key}]. Move it above the first section.")
    if len(model.keys() & {"equations", "matrices", "mesh"}) != 1:
        raise NlmodesError(
            "A model needs either [equations], with the derivative of each state, or [matrices], "
            "with M, C and K of a structure, or the [mesh] of a solid."
        )
    if "equations" in model and (misplaced := {"force", "coordinates"} & model.keys()):
        raise NlmodesError(f"{min(misplaced)} belongs to a model with [matrices], not [equations].")
    if "matrices" in model and "constraints" in model:
        raise NlmodesError("[constraints] belongs to a model with [equations], not [matrices].")
    if not isinstance(model.get("name", ""), str):
        raise NlmodesError('The name must be text, as in name = "pendulum".')
    for section in ("parameters", "guess"):
        model[section] = numbers(model.get(section, {}), f"[{section}]")
    return model


def numbers(table: dict[str, Any], where: str) -> dict[str, Any]:
    """A table of numbers, in which text such as "2*pi" is worked out."""
    scope, values = Scope(Graph()), {}
    for name, value in table.items():
        if isinstance(value, str):
            try:
                value = scope.constant(value, f"{name[:40]} of {where}")
            except NlmodesError as error:
                advice = "A value that depends on other names goes under [definitions]."
                raise NlmodesError(f"{error}\n{advice}") from None
        elif isinstance(value, bool) or not isinstance(value, int | float):
            raise NlmodesError(f"{name[:40]} in {where} must be a number, not {value!r:.60}.")
        values[name] = value
    return values


def _parsed(text: str) -> dict[str, Any]:
    if _DOTTED.search(text):
        raise NlmodesError("A name has more than 50 dots. The names in a model have none.")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_forgiven(text))
    except RecursionError:
        raise NlmodesError("Brackets are nested too deeply for TOML.") from None
    except ValueError as error:
        match = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(match[1]) - 1].strip() if match else text.strip()[-80:]
        line = line.rpartition("\n")[2]
        raise NlmodesError(f"Not valid TOML: {error}. {_hint(line)}\n    {excerpt(line)}") from None


def _forgiven(text: str) -> str:
    """Put into TOML what can mean only one thing: θ or f(x) as a key, .5, 80. and curly quotes."""
    text = _BARE_KEY.sub(r'\1"\2"', text.translate(_QUOTES))
    return _BARE_NUMBER.sub(r' "\1"', text)


def _hint(line: str) -> str:
    name, _, value = (part.strip() for part in line.partition("="))
    if re.match(r"[-+]?\d+,\d", value):
        return "The decimal mark is a point."
    if "\\" in value:
        return 'Write file names with /, and a formula of several lines between """ and """.'
    if name.endswith(("'", "/dt")):
        return 'Under [equations], give the name of the state alone: x = "v".'
    if value and value[0] not in "\"'[{" and not re.fullmatch(f"[-+]?{NUMBER}", value):
        return 'Formulas and file names go in quotes: w = "-sin(phi)".'
    return "Give each section and each name once, with lines of the form name = value."


def _on_line(text: str, key: str) -> str:
    match = re.search(rf"^[ \t]*+\[?[ \t]*+{re.escape(key[:100])}", text, re.MULTILINE)
    number = text.count("\n", 0, match.start()) + 1 if match else 0
    return f"Line {number}: " if number else ""
