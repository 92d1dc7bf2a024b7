"""Keeping measurements between runs, and writing them into docs/measurements.md."""

import argparse
import inspect
import io
import os
import re
import shutil
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
END = "<!-- end -->\n"


class Run:
    """One run of a benchmark made of named jobs, each of which gives a dict of numbers and arrays.

    ``name`` is the benchmark's module and ``description`` its docstring: a title, and then the method.
    """

    def __init__(self, name, description, arguments=None, root=ROOT):
        parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
        parser.add_argument("--quick", action="store_true", help="small problems; leaves docs/ alone")
        parser.add_argument("--resume", action="store_true", help="keep the jobs that are already measured")
        parser.add_argument("--again", metavar="REGEX", help="resume, but repeat the jobs whose names match")
        parser.add_argument("--seconds", type=float, default=np.inf, help="start no job after this long")
        options = parser.parse_args(arguments)

        self.name, self._description = name, description
        self.quick, self._deadline = options.quick, time.monotonic() + options.seconds
        self.folder = root / ".benchmarks_cache" / (name + "-quick" * self.quick)
        self.folder.mkdir(parents=True, exist_ok=True)
        if not options.resume or options.again:
            for record in self.folder.glob("*.npz"):
                if re.search(options.again or "", record.stem):
                    record.unlink()
        self._manual = root / "docs" / "measurements.md"
        self.page = self.folder / self._manual.name if self.quick else self._manual

    def job(self, name, function, *arguments):
        record = self.folder / f"{name}.npz"
        if not record.exists():
            started = time.monotonic()
            if started > self._deadline:
                sys.exit("Out of time: continue with --resume.")
            with open(partial := record.with_suffix(".partial"), "wb") as file:
                np.savez(file, **function(*arguments))
            os.replace(partial, record)
            print(f"{name}: {time.monotonic() - started:.1f} s", file=sys.stderr)
        with np.load(record) as saved:
            return {key: value[()] for key, value in saved.items()}

    def publish(self, sections, figures=None):
        """Write the heading, the method, the machine and each Markdown text in ``sections`` into the page."""
        if self.quick:
            shutil.copyfile(self._manual, self.page)
        title, _, method = inspect.cleandoc(self._description).partition("\n")
        origin = f"`python -m benchmarks.{self.name}`, on {machine()}."
        heading = "\n\n".join(filter(None, [f"## {title.rstrip('.')}", method.strip(), origin]))
        blocks = {self.name: heading} | {f"{self.name}: {key}": text for key, text in sections.items()}
        self.page.write_text(refreshed(self.page.read_text(encoding="utf-8"), blocks), encoding="utf-8")
        for name, figure in (figures or {}).items():
            save_figure(figure, self.page.parent / "images" / f"{name}.png")
        print(*sections.values(), f"Wrote {self.page}", sep="\n\n")


def refreshed(text, blocks):
    """``text`` with each of ``blocks`` between ``<!-- ITS NAME -->`` and ``<!-- end -->``.

    A block that has no place yet follows the one before it. If it is the first, it goes at the end.
    """
    position = len(text)
    for name, content in blocks.items():
        marker = f"<!-- {name} -->\n"
        if marker not in text:
            text = f"{text[:position]}\n{marker}{END}{text[position:]}"
        before, _, rest = text.partition(marker)
        old, end, after = rest.partition(END)
        if not end or "<!--" in old:
            raise ValueError(f"{marker.strip()} is not closed by {END.strip()}")
        before += f"{marker}\n{content}\n\n{END}"
        text, position = before + after, len(before)
    return text


def table(header, rows):
    """Markdown, with every column but the first aligned to the right."""
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join([*line, *[""] * (len(header) - len(line))]) + " |" for line in lines)


def rounded(value, digits=2):
    """So many significant digits, written out unless the number is very small or large."""
    if not np.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if not -4 < int(exponent) < 6:
        return f"{mantissa}e{int(exponent)}"
    return f"{float(f'{mantissa}e{exponent}'):,.{max(digits - 1 - int(exponent), 0)}f}"


def machine():
    import psutil
    import scipy

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{os.cpu_count()} cores of {model[1] if model else 'an unknown processor'}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def save_figure(figure, path):
    """As a PNG with a palette, which is a third of the size."""
    from PIL import Image

    figure.savefig(buffer := io.BytesIO(), format="png", dpi=90)
    path.parent.mkdir(exist_ok=True)
    image = Image.open(buffer).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
