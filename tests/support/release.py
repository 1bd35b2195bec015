"""Record what a release promises: its interface, and a small result file for each kind of fit.

Run it once for each release, with that release installed, and commit the folder that it writes:

    python tests/support/release.py tests/promises
"""

import importlib
import inspect
import json
import shutil
import sys
from contextlib import chdir
from dataclasses import fields, is_dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import h5py
import nibabel
import numpy as np

import fastexp
from fastexp._cli import fastexp as command_line

X = np.linspace(0, 11.75, 48)
PREDICTED_AT = [2.0, 3.3, 9.0]

# The name of a result: its input, and the keywords of `fit_file`.
KINDS = {
    "one_curve": ("curves.h5", {"dataset": "single", "x": "x"}),
    "integral": ("curves.h5", {"dataset": "two", "x": "x", "terms": 2, "method": "integral"}),
    "covariance": ("curves.h5", {"dataset": "two", "x": "x", "terms": 2, "covariance": True}),
    "auto": ("curves.h5", {"dataset": "two", "x": "x", "terms": "auto", "max_terms": 2}),
    "shared": ("curves.h5", {"dataset": "two", "x": "x", "terms": 2, "shared": True}),
    "held_rate": ("curves.h5", {"dataset": "two", "x": "x", "terms": 2, "rates": [None, 0.3]}),
    "bounded": ("curves.h5", {"dataset": "one", "x": "x", "rate_bounds": (0.1, 0.6), "nonnegative": True}),
    "weighted": ("curves.h5", {"dataset": "one", "x": "x", "sigma": "sigma", "offset": "background"}),
    "own_x": ("curves.h5", {"dataset": "one", "x": "own_x", "origin": "first"}),
    "masked": ("curves.h5", {"dataset": "one", "x": "x", "mask": "mask", "window": (1, None)}),
    "binned": (
        "curves.h5",
        {"dataset": "pulsed", "x": "x", "noise": "poisson", "window": "peak", "binning": 1, "min_counts": 9},
    ),
    "response": (
        "curves.h5",
        {"dataset": "pulsed", "x": "x", "noise": "poisson", "irf": "irf", "irf_shift": "fit", "period": 40},
    ),
    "volume": ("volume.nii", {"step": 0.25}),
    "table": ("wells.csv", {}),
    "long_table": ("long.csv", {"by": "well"}),
    "series": ([f"echo_{number}.npy" for number in range(4)], {"series": True, "step": 1, "offset": 0}),
    "robust": ("curves.h5", {"dataset": "spiked", "x": "x", "noise": "robust"}),
    "rician": ("curves.h5", {"dataset": "echoes", "x": "x", "noise": "rician", "offset": 0}),
    "magnitude": ("curves.h5", {"dataset": "recovery", "x": "x", "magnitude": True}),
    "advised": ("curves.h5", {"dataset": "one_misfit", "x": "x"}),
    "own_rates": (
        "curves.h5",
        {"dataset": "two", "x": "x", "terms": 2, "rates": [None, "slow"], "rate_bounds": [(1, 3), (0, 1)]},
    ),
    "pooled": (
        "curves.h5",
        {"dataset": "pulsed", "x": "x", "noise": "poisson", "irf": "estimate", "offset": "pooled"},
    ),
    "regions": (
        "curves.h5",
        {"dataset": "pulsed", "x": "x", "noise": "poisson", "regions": "labels"}
        | {"irf": "irf_on_floor", "irf_background": "estimate", "irf_shift": "fit"},
    ),
    "oscillating": ("curves.h5", {"dataset": "ringing", "x": "x", "oscillations": 1, "covariance": True}),
    "stretched": ("curves.h5", {"dataset": "stretched", "x": "x", "stretched": True}),
    "scatter": (
        "curves.h5",
        {
            "dataset": "scattered",
            "x": "x",
            "noise": "poisson",
            "irf": "irf",
            "scatter": True,
            "advice": False,
        },
    ),
    "dye": (
        "curves.h5",
        {"dataset": "pulsed", "x": "x", "noise": "poisson", "irf": "dye", "irf_lifetime": 0.5},
    ),
    "own_windows": ("curves.h5", {"dataset": "one", "x": "own_x", "window": ("start", 9), "relative": True}),
    "by_label": ("curves.h5", {"dataset": "two", "x": "x", "terms": 2, "shared_by": "labels"}),
    "pulses": ("traces.npy", {"step": 0.5, "window": "pulse"}),
    "baseline": ("traces.npy", {"step": 0.5, "window": (45, None), "baseline": (0, 25), "origin": "first"}),
    "events": ("records.npy", {"step": 0.5, "events": True}),
    "together": (["near.npy", "far.npy"], {"step": 0.25, "terms": 2, "together": True}),
}


def fit_kind(source, output, keywords):
    """Of inputs that are fitted together, the first one's result stands for all."""
    if not keywords.get("together") or output.endswith(".csv"):
        return fastexp.fit_file(source, output, overwrite=True, **keywords)
    with TemporaryDirectory() as folder:
        fastexp.fit_file(source, folder, **keywords)
        return Path(shutil.copy(Path(folder, f"{Path(source[0]).stem}.fit.h5"), output))


def interface():
    """The public names, with their arguments; the commands, with their flags; and the status codes."""
    names = {}
    for module in map(importlib.import_module, ("fastexp", "fastexp.integral", "fastexp.xarray")):
        for name in module.__all__:
            names |= _described(f"{module.__name__}.{name}", getattr(module, name))
    context = click.Context(command_line)
    commands = {name: command_line.get_command(context, name) for name in command_line.list_commands(context)}
    flags = {
        name: {
            flag if isinstance(parameter, click.Option) else f"argument {number}": _kind_of_flag(parameter)
            for number, parameter in enumerate(command.params)
            for flag in parameter.opts + parameter.secondary_opts
        }
        for name, command in {"": command_line, **commands}.items()
    }
    for own in flags.values():  # An argument counts by its place among the arguments.
        for place, name in enumerate([name for name in own if name.startswith("argument")], 1):
            own[f"positional {place}"] = own.pop(name)
    return {"names": names, "flags": flags, "statuses": {code.name: code.value for code in fastexp.Status}}


def _described(name, thing):
    if inspect.isfunction(thing):
        return {name: _arguments(thing)}
    if not is_dataclass(thing):
        return {name: None}
    described = {name: _arguments(thing)}
    for member in sorted({*dir(thing), *(field.name for field in fields(thing))}):
        if not member.startswith("_") or member in ("__getitem__", "__iter__"):
            described |= _described(f"{name}.{member}", getattr(thing, member, None))
    return described


def _arguments(function):
    return [
        [name, argument.kind.name, None if argument.default is argument.empty else repr(argument.default)]
        for name, argument in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def _kind_of_flag(parameter):
    if getattr(parameter, "is_flag", False):
        return "switch"
    return "values" if parameter.multiple or parameter.nargs != 1 else "value"


def everything_in(fit):
    """All that a program can get from a Fit."""
    names = [name for name in {*dir(fit)} if not name.startswith("_") and not callable(getattr(fit, name))]
    found = {name: getattr(fit, name) for name in names if getattr(fit, name) is not None}
    found["predicted"] = fit.predict(PREDICTED_AT)
    return found | {f"{weight}_mean": fit.mean_lifetime(weight) for weight in ("amplitude", "intensity")}


def _write_inputs():
    rng = np.random.default_rng(0)
    irf = np.exp(-0.5 * ((X - 1.5) / 0.35) ** 2)
    one = 20 + 900 * np.exp(-np.linspace(0.4, 0.9, 6).reshape(2, 3, 1) * X) + rng.normal(0, 3, (2, 3, 48))
    two = 20 + 3000 * np.exp(-1.7 * X) + 2000 * np.exp(-0.3 * X) + rng.normal(0, 3, (2, 3, 48))
    two[1, 2] = np.nan
    pulsed = rng.poisson(3 + 400 * np.convolve(irf, np.exp(-0.7 * X))[:48], (2, 3, 48)).astype(np.uint16)
    arrays = {"x": X, "single": one[0, 0], "one": one, "two": two, "pulsed": pulsed, "irf": irf}
    arrays |= {"sigma": np.full(48, 3.0), "background": np.full((2, 3), 20.0), "mask": np.eye(2, 3) == 0}
    real, imaginary = rng.normal(0, 10, (2, 2, 3, 48))
    arrays |= {
        "spiked": one + 300 * (np.arange(48) == 9),
        "echoes": np.hypot(500 * np.exp(-0.6 * X) + real, imaginary),
        "recovery": np.abs(500 - 950 * np.exp(-0.4 * X) + real),
        "one_misfit": one + [[[0], [0], [0]], [[0], [0], [300]]] * np.sin(X),
        "slow": np.linspace(0.29, 0.31, 6).reshape(2, 3),
        "labels": [[1, 1, 0], [4, 4, 4]],
        "irf_on_floor": irf + 0.02,
    }
    arrays |= {
        "ringing": 20 + 900 * np.exp(-0.2 * X) * np.cos(3 * X + 1) + rng.normal(0, 3, (2, 3, 48)),
        "stretched": 20 + 900 * np.exp(-((0.8 * X) ** 0.7)) + rng.normal(0, 3, (2, 3, 48)),
        "scattered": pulsed + rng.poisson(300 * irf, (2, 3, 48)),
        "dye": np.convolve(irf, np.exp(-2 * X))[:48],
        "start": np.linspace(0, 1.25, 6).reshape(2, 3),
    }
    since = np.arange(400) - rng.uniform(60, 80, (6, 1))
    traces = rng.normal(100 + 900 * np.exp(-since / 40) * (since > 0), 3).astype(np.int16)
    others = {"traces": traces, "records": traces.reshape(2, -1), "near": two[0], "far": two[1, :2, :40]}
    for name, values in others.items():
        np.save(f"{name}.npy", values)
    with h5py.File("curves.h5", "w") as file:
        for name, values in (arrays | {"own_x": X + np.arange(6).reshape(2, 3, 1)}).items():
            file[name] = values
        file["x"].attrs["units"] = "ns"
    affine = np.array([[0, -2, 0, 30], [1.5, 0, 0, -12], [0, 0, 4, 7], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(one[:, :, None], affine), "volume.nii")
    columns = np.column_stack([X, *one[0]])
    np.savetxt("wells.csv", columns, "%.3f", ",", header="time (s),A1,A2,B1", comments="")
    rows = [(well, x, y) for well in (1, 2) for x, y in zip(X[: 10 * well], one[0, well], strict=False)]
    np.savetxt("long.csv", rows, "%.6g", ",", header="well,time,level", comments="")
    for number in range(4):
        np.save(f"echo_{number}.npy", one[..., 4 * number])


def record(folder):
    folder.mkdir()
    promised = interface() | {"columns": {}}
    loaded = {}
    with TemporaryDirectory() as scratch, chdir(scratch):
        _write_inputs()
        for kind, (source, keywords) in KINDS.items():
            fit = fastexp.load(fit_kind(source, f"{kind}.h5", keywords))
            loaded |= {f"{kind}/{name}": values for name, values in everything_in(fit).items()}
            with fit_kind(source, "result.csv", keywords).open() as table:
                promised["columns"][kind] = table.readline().strip().removeprefix("file,")
        for path in Path().glob("*result.csv*"):
            path.unlink()
        np.savez_compressed("loaded.npz", **loaded)
        # One entry a line.
        sections = (
            f'"{section}": {{\n'
            + ",\n".join(f" {json.dumps({k: v})[1:-1]}" for k, v in entries.items())
            + "}"
            for section, entries in (promised | {"kinds": KINDS}).items()
        )
        Path("interface.json").write_text("{" + ",\n".join(sections) + "}\n")
        for path in Path().iterdir():
            shutil.copyfile(path, folder / path.name)


if __name__ == "__main__":
    record(Path(sys.argv[1], fastexp.__version__).absolute())
