"""Describe the public names, signatures and flags."""

import dataclasses
import inspect

import click

import tsrgsvd_dask as ts
from tsrgsvd_dask.cli import _tsrgsvd as cli


def parameters(function):
    """[name, kind, default] of each; the default is None where there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(cls):
    """Fields, properties and methods, but not those of other libraries' base classes."""
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in cls.__mro__[::-1]:
        if base.__module__.startswith(ts.__name__):
            found |= {k: parameters(v) if inspect.isfunction(v) else None for k, v in vars(base).items()}
    return {name: value for name, value in found.items() if not name.startswith("_")}


def python_names():
    """Each public name, with its parameters if it is a function."""
    found = {}
    for module in (ts, ts.regularizers, ts.problems, ts.tomo, ts.plot):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": value for member, value in members(value).items()}
    solution = ts.solve([[1.0], [2.0]], [1.0, 2.0], lam=1.0)
    for path, part in (("history[]", solution.history[0]), ("diagnostics", solution.diagnostics)):
        found |= {f"Solution.{path}.{member}": value for member, value in members(type(part)).items()}
    return found | {f"Solution.settings[{key}]": None for key in solution.settings}


def command_line():
    """Each flag with its choices, and each argument by its position."""
    found, context = {}, click.Context(cli)
    for name in cli.list_commands(context):
        params = cli.get_command(context, name).params
        for position, argument in enumerate(p for p in params if isinstance(p, click.Argument)):
            found[f"{name} #{position}"] = {"required": argument.required, "choices": []}
        for option in (p for p in params if isinstance(p, click.Option)):
            facts = {"required": option.required, "choices": list(getattr(option.type, "choices", ()))}
            found |= {f"{name} {flag}": facts for flag in (*option.opts, *option.secondary_opts)}
    return found
