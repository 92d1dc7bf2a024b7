"""One self-contained HTML page about a stored solution or volume."""

from ..errors import InputError, require
from ..formats.access.locations import Location
from ..stores.export import replacing
from ..stores.solution import intact
from ..stores.staging import open_group
from .solution import solution_page
from .volume import volume_page

_PAGES = {"solution": solution_page, "volume": volume_page}


def write_report(store: Location, page: Location, *, overwrite: bool = False) -> None:
    """Write the page from the store alone. It appears whole or not at all."""
    require("matplotlib", "plot")
    if store.entries() is None:
        raise InputError(f"{store} is a single file; a report needs the Zarr store of solve -o OUT.zarr")
    group = open_group(store)
    if group.kind not in _PAGES:
        raise InputError(f"{store} is a store of kind {group.kind!r}; a report needs a solution or a volume")
    if not page.name.lower().endswith((".html", ".htm")):
        raise InputError(f"cannot write {page}: the name of a report must end in .html")
    with replacing(page, overwrite=overwrite) as file, intact(group):
        # A file name that is not valid UTF-8 is spelt out.
        file.write(_PAGES[group.kind](group).encode(errors="backslashreplace"))
