"""Draw docs/figures: ``python docs/gallery.py [--workers N] [--stores FOLDER] [FIGURE ...]``."""

import argparse
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

import simstudy
from simstudy.present.plots.style import encode

FOLDER = Path(__file__).parent / "figures"
RECIPE = Path(__file__).parent / "recipes" / "type-i-error.md"

# Each scenario, with the part of it that is run. "size" is the recipe's, and the rest are bundled.
STUDIES = {
    "size": {},
    "stein": {"replicates": 10_000},
    "double-robust": {},
    "measurement-error": {"replicates": 2_000, "where": "bound == 0.5 and psi == -7.5"},
    "censored-dpm": {
        "replicates": 60,
        "where": "n == 500 and beta1 == 0 "
        "and (error_distribution == normal or error_distribution == normal_mixture_2)",
    },
}
ONE_CELL = "n == 300 and kappa == 0.5 and eta == 0.5"
FIGURES = {
    "stein-rmse": ("stein", {}),
    "stein-distributions": ("stein", {"kind": "violin"}),
    "double-robust-box": (
        "double-robust",
        {"kind": "box", "where": "lambda_z == 0", "x": "lambda_y"},
    ),
    "measurement-error-qq": ("measurement-error", {"kind": "qq", "estimators": ["iv1", "iv3"]}),
    "censored-length-ratio": (
        "censored-dpm",
        {"kind": "length-ratio", "estimators": "normal_iv", "reference": "dpm_iv"},
    ),
    "published": ("double-robust", {"kind": "published"}),
    "lollipop": ("stein", {"kind": "lollipop", "measure": "bias", "where": "kappa == 0.5"}),
    "heatmap": ("stein", {"kind": "heatmap", "measure": "coverage"}),
    "nested-loop": ("stein", {"kind": "nested-loop", "measure": "median_abs_error"}),
    "zipper": ("stein", {"kind": "zipper", "where": "n == 300 and kappa == 0.5 and eta != 0.25"}),
    "ridgeline": ("stein", {"kind": "ridgeline", "where": "kappa == 0.5"}),
    "pairs": ("stein", {"kind": "pairs", "reference": "TSLS", "where": ONE_CELL}),
    "se": ("stein", {"kind": "se", "where": ONE_CELL}),
    "p-values": ("size", {"kind": "p-values", "where": "delta == 0"}),
    "power": ("size", {}),
}


def save_small(figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    image = Image.open(io.BytesIO(encode(figure, "png", dpi=150))).convert("RGB")
    image.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", metavar="FIGURE", help=", ".join(FIGURES))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--stores", type=Path, help="keep the studies here, for the next time")
    arguments = parser.parse_args()
    for name in set(arguments.figures) - FIGURES.keys():
        parser.error(f"unknown figure '{name}'")
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        recipe = Path(scratch) / "size.yaml"
        recipe.write_text(re.findall(r"```yaml.*?\n(.*?)```", RECIPE.read_text("utf-8"), re.S)[0])
        for name in arguments.figures or FIGURES:
            study, options = FIGURES[name]
            store = (arguments.stores or Path(scratch)) / f"{study}.zarr"
            scenario = recipe if study == "size" else study
            results = simstudy.run(scenario, out=store, workers=arguments.workers, **STUDIES[study])
            save_small(simstudy.plot(results, **options), FOLDER / f"{name}.png")
            print(f"{name}.png")


if __name__ == "__main__":
    main()
