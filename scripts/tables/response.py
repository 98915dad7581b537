"""Folds and peaks of response curves against independent values. Run by scripts/accuracy."""

import warnings
from decimal import Decimal

from _measure import header, row, shown

import nlmodes as nm

# Model, output, input amplitude and band; then the folds, the height of the peak and its frequency.
# Those were computed on the full models by shooting or harmonic balance, without nlmodes. They are
# text, since the number of their digits bounds the error that can be told.
CASES = {
    "Duffing": (
        (nm.models.duffing, "x", 0.1, (0.5, 2.0)),
        (["1.1676318", "1.5217519"], ["1.3405630"], ["1.5211570"]),
    ),
    "Shaw-Pierre": (
        (nm.models.shaw_pierre, "x1", 0.1, (1.6, 1.9)),
        (["1.7682285", "1.7751351"], ["0.8960905"], ["1.7734562"]),
    ),
    "Cantilever": (
        (nm.models.von_karman_beam, "tip", 5e-4, (5.0, 5.4)),
        (["5.211182", "5.229024"], ["1.94095e-3"], []),
    ),
}


def error(found, references) -> str:
    """The largest relative error, or a bound if it lies within the rounding of the references."""
    if not references:
        return "-"
    pairs = list(zip(found, map(Decimal, references), strict=True))
    worst = max(abs(value / float(true) - 1) for value, true in pairs)
    rounding = max(0.5 * 10.0 ** true.as_tuple().exponent / float(true) for _, true in pairs)
    return shown(worst) if worst > rounding else f"below {shown(rounding)}"


def main() -> None:
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    header("Case", "Model", "Folds", "Height of the peak", "Frequency of the peak")
    for name, ((make, output, amplitude, band), references) in CASES.items():
        system = make()
        rom = nm.reduce(nm.continue_mode(system))
        kinds = {"phase-amplitude": (rom, False), "refined": (rom, True), "full": (system, False)}
        for kind, (model, refine) in kinds.items():
            curve = nm.forced_response(model, amplitude, band, output=output, refine=refine)
            found = curve.folds, [curve.peak.amplitude], [curve.peak.frequency]
            row(f"{name}, a = {amplitude:g}", kind, *map(error, found, references))


if __name__ == "__main__":
    main()
