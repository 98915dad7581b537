"""Load our test decks and CalculiX's, and compare the frequencies of those that load with ccx's.

    python scripts/compare-calculix.py [NAME ...]

Needs Debian's calculix-ccx and calculix-ccx-test. A deck with *FREQUENCY is run as it is. Any other
gets such a step in place of its own, with the same supports, and a density if it has none.
"""

import gzip
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import nlmodes as nm

EXAMPLES = Path("/usr/share/doc/calculix-ccx-test/examples/test")
OURS = Path(__file__).parents[1] / "tests" / "data" / "decks"
MODES = 3


def with_frequency_step(text: str) -> str:
    cards = re.split(r"^(?=\*[A-Za-z])", text, flags=re.MULTILINE)
    words = [re.sub(r"\s", "", re.split(r"[,\n]", card)[0]).upper() for card in cards]
    if "*FREQUENCY" in words or "*STEP" not in words or "*ENDSTEP" not in words:
        return text
    start, end = words.index("*STEP"), words.index("*ENDSTEP")
    density = "" if "*DENSITY" in words else "*DENSITY\n7.8e-9\n"
    model = [c + density * (w == "*MATERIAL") for c, w in zip(cards[:start], words, strict=False)]
    supports = [cards[i] for i in range(start, end) if words[i] == "*BOUNDARY"]
    return "".join([*model, f"*STEP\n*FREQUENCY\n{2 * MODES}\n", *supports, "*END STEP\n"])


def calculix_frequencies(deck: Path) -> np.ndarray:
    subprocess.run(["ccx", deck.stem], cwd=deck.parent, capture_output=True, timeout=300)
    output = deck.with_suffix(".dat").read_text().partition("E I G E N V A L U E   O U T P U T")[2]
    rows = re.findall(r"^ +\d+ +\S+ +(\S+) +\S+ +\S+$", output.partition("P A R T I")[0], re.M)
    return np.array(rows[:MODES], dtype=float)


def compare(deck: Path) -> tuple[str, str]:
    """The outcome, and its details."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            ours = nm.linear_modes(nm.System.from_mesh(deck, damping=0)).frequencies
        except nm.NlmodesError as error:
            return "refused", str(error).removeprefix(f"{deck}: ")[:150]
    if not (theirs := calculix_frequencies(deck)).any():  # it fails on very small models
        return "loaded, but CalculiX gives no frequency", ""
    error = max(abs(ours[: len(theirs)] / theirs[: len(ours)] - 1))
    said = " | ".join(str(note.message)[:60] for note in notes)
    return "within 1e-5" if error < 1e-5 else "differs", f"{error:.1e} {said}"


def main(names: list[str]) -> None:
    outcomes: Counter[str] = Counter()
    for source in sorted(OURS.glob("*.inp")) + sorted(EXAMPLES.glob("*.inp*")):
        name = source.name.partition(".")[0]
        if names and name not in names:
            continue
        raw = source.read_bytes()
        text = (gzip.decompress(raw) if source.suffix == ".gz" else raw).decode("latin-1")
        with tempfile.TemporaryDirectory() as folder:
            deck = Path(folder, f"{name}.inp")
            deck.write_text(with_frequency_step(text))
            outcome, details = compare(deck)
        outcomes[outcome] += 1
        print(f"{name:20} {outcome}: {details}", flush=True)
    print(dict(outcomes))


if __name__ == "__main__":
    main(sys.argv[1:])
