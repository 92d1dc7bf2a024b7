"""What bounds, total variation and error bars add to the forecast for each route."""

from dataclasses import replace
from math import ceil

from ...blocks.memory import Resources, Storage
from ...results.plan import Plan, RouteForecast
from .decision import EFFORT
from .short_side import holds_entries

#: Error bars by probing take about so many solves, or one for each unknown if that is fewer.
_PROBES = 2048
#: A block of probes has at most so many entries, and columns.
_BLOCK_ENTRIES, _WIDEST_BLOCK = 1 << 22, 512


def probe_width(n: int) -> int:
    return max(16, min(_BLOCK_ENTRIES // n, _WIDEST_BLOCK))


def with_extras(
    plan: Plan, storage: Storage, resources: Resources, pass_width: int, constrained: int
) -> Plan:
    """For bounds or total variation on so many ``constrained`` columns; with none, for error bars."""
    (m, n), (sketch, short, iterate) = plan.shape, plan.routes
    steps, name = iterate.passes - sketch.passes, "bounds and TV" if constrained else "error bars"
    if constrained:
        more = int(EFFORT * constrained - 1) * steps
    else:
        more = steps * (1 + ceil(min(n, _PROBES) / min(probe_width(n), pass_width)))

    def noted(route: RouteForecast, reads: int) -> RouteForecast:
        note = f"{name} take about {reads} of the reads" if reads else f"{name} take no read"
        seconds = route.seconds * (1 + reads / route.passes)
        note = f"{route.note}; {note}" if route.note else note
        return (
            replace(route, passes=route.passes + reads, seconds=seconds, note=note) if route.fits else route
        )

    if m > n or storage.local:
        short = noted(short, 0)
    elif holds_entries(storage, resources):
        short = noted(short, int(not constrained))
        short = replace(short, peak_client_bytes=short.peak_client_bytes + 5 * m * n * storage.word)
    elif constrained:
        short = replace(short, fits=False, note=f"{name} need a wide A in this process, five times over")
    else:
        short = noted(short, more)
    return replace(plan, routes=(noted(sketch, 0), short, noted(iterate, more)))
