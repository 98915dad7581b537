"""Draw every results figure of Wilson and Sun into a folder. Run it through scripts/gallery."""

import sys
import warnings
from pathlib import Path

import grid
import oscillators
import pendulum
from PIL import Image

import nlmodes as nm


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # Several figures show a model where it is poor, and print the error that it would warn of.
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    for example in pendulum, oscillators, grid:
        for name, figure, numbers in example.figures():
            path = folder / f"paper-{name}.png"
            figure.savefig(path, dpi=90)
            # A palette makes the file a third of the size.
            Image.open(path).convert("RGB").quantize(200).save(path, optimize=True)
            print(path, *numbers, sep="\n  ", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
