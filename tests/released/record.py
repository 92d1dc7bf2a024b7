"""At a release, record what later ones must keep: ``python -m tests.released.record FOLDER``."""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.released import commands, stores, surface


def dump(path, sections):
    """One entry to a line."""
    lines = {
        title: ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for title, entries in sections.items()
    }
    path.write_text(
        "{\n" + ",\n".join(f'"{title}": {{\n{text}\n}}' for title, text in lines.items()) + "\n}\n"
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(exist_ok=True)
    dump(
        folder / "interface.json", {"python": surface.python_names(), "command line": surface.command_line()}
    )
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        dump(folder / "json.json", commands.printed(commands.LINES | commands.SLOW_LINES))
        stores.write(folder)
    np.savez_compressed(folder / "values.npz", **stores.values(folder))
