import csv
import io
import shutil
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from silx.io import nxdata
from support.same_fit import assert_same_bits

import fastexp
from fastexp._fitting.context import Context
from fastexp._fitting.options import Options
from fastexp._fitting.problem import Learnt
from fastexp._fitting.result import Fit
from fastexp._fitting.variables import FIELDS, VARIABLES, shapes
from fastexp._inputs.source import Axis
from fastexp._jobs.summary import describe_result
from fastexp._results.file import HeldResult, open_result
from fastexp._results.header import Header
from fastexp._results.small_file import as_bytes
from fastexp._results.table import table_of_file
from fastexp._results.table_output import write_csv
from fastexp._results.writer import write_result

ENGINES = ["h5netcdf", "netcdf4"]
X = np.linspace(0, 5, 16)
CONTEXT = Context(window=(0.0, 5.0), x_units="ns", y_units="counts")


def random_fit(shape, covariance=False, own_origin=False, context=CONTEXT):
    rng = np.random.default_rng(0)
    options = Options(terms=2, covariance=covariance)
    arrays = {
        name: np.asarray(rng.uniform(1, 3, size), FIELDS[name].dtype)
        for name, size in shapes(options, shape, own_origin).items()
        if name in FIELDS
    }
    return Fit(**arrays, advice=("Try σ.", "Or not."), _context=context, _options=options)


def save(path, fit, axes=None, from_a_blank=False):
    shape = np.shape(fit.status)
    header = Header(
        shape=shape,
        axes=axes or tuple(Axis(f"dim_{number}") for number in range(len(shape))),
        x=Axis("time", None if np.ndim(fit.origin) else X, "ns"),
        context=fit._context,
        options=asdict(fit._options),
        source=Path("/data/scan.h5"),
        dataset="y",
        axis=len(shape),
        learnt=Learnt(),
    )
    chunks = tuple(-(-length // 2) for length in shape)
    writing = nullcontext(HeldResult(header, path)) if from_a_blank else write_result(path, header, chunks)
    with writing as sink:
        sink.advice = fit.advice
        sink.write(tuple(slice(0, length) for length in shape), fit)
    if from_a_blank:
        path.write_bytes(as_bytes(header, sink))
    return path


@pytest.mark.parametrize("shape", [(), (1,), (5,), (3, 4), (2, 3, 4), (2, 1, 3, 2)])
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("from_a_blank", [False, True])
def test_a_result_of_any_rank_opens_in_load_xarray_and_silx(tmp_path, shape, extras, from_a_blank):
    fit = random_fit(shape, covariance=extras, own_origin=extras)
    path = save(tmp_path / "fit.h5", fit, from_a_blank=from_a_blank)
    assert_same_bits(fastexp.load(path), fit)
    names = tuple(f"dim_{number}" for number in range(len(shape)))
    for engine in ENGINES:
        with xarray.open_dataset(path, engine=engine) as dataset:
            assert dataset.rate.dims == ("term", *names)
            assert dataset.origin.dims == (names if extras else ())
            assert dataset.status.dtype == np.uint8
            assert (dataset.rate.units, dataset.lifetime_err.units) == ("1/ns", "ns")
            assert dataset.amplitude.units == "counts"
            np.testing.assert_array_equal(dataset.lifetime, 1 / fit.rate)
            np.testing.assert_array_equal(dataset.lifetime_err, fit.lifetime_err)
            if extras:
                picked = dataset.covariance.sel(parameter="rate_1", parameter_2="offset")
                np.testing.assert_array_equal(picked, fit.covariance[3, 0])
    with h5py.File(path) as file:
        plot = nxdata.get_default(file)
        assert plot.signal_dataset_name == "lifetime"
        assert plot.axes_dataset_names == ["term", *names]


@pytest.mark.parametrize("engine", ENGINES)
def test_labels_coordinates_and_clashing_names_become_named_dimensions(tmp_path, engine):
    axes = (
        Axis("term", np.array(["T°", "=b"])),
        Axis("a/b", np.array([0.5, 1, 2], ">f4"), "µm"),
        Axis("rate", np.array(["2024-01-01", "2024-01-02"], "M8[D]")),
        Axis("term_axis", np.array([b"one"])),
    )
    path = save(tmp_path / "fit.h5", random_fit((2, 3, 2, 1)), axes)
    with xarray.open_dataset(path, engine=engine) as dataset:
        assert dataset.rate.dims == ("term", "term_axis", "a_b", "rate_axis", "term_axis_axis")
        assert list(dataset.term_axis.values) == ["T°", "=b"]
        assert list(dataset.a_b.values) == [0.5, 1, 2]
        assert dataset.a_b.units == "µm"
        assert dataset.rate_axis.values[1] == np.datetime64("2024-01-02")
        assert dataset.term_axis_axis.item() == "one"
    with h5py.File(path) as file:
        assert nxdata.get_default(file).axes_dataset_names == ["term", None, "a_b", "rate_axis", None]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_very_long_axis_is_named_but_has_no_stored_index(tmp_path, monkeypatch, engine):
    monkeypatch.setattr("fastexp._results.skeleton._LONGEST_INDEX", 4)
    path = save(tmp_path / "fit.h5", random_fit((5,)))
    with xarray.open_dataset(path, engine=engine) as dataset:
        assert dataset.chi2.sizes == {"dim_0": 5}
        assert "dim_0" not in dataset.variables
    assert fastexp.load(path).status.shape == (5,)


def test_a_file_of_format_1_loads_whole():
    """Six simulated curves, one masked: 5 + 30000 e^(-x/0.6) + 20000 e^(-x/2.8), after a pulse 0.05 late."""
    path = Path(__file__).with_name("format-1.h5")
    fit = fastexp.load(path)
    with h5py.File(path) as file:
        for name in VARIABLES.keys() & file.keys():
            np.testing.assert_allclose(getattr(fit, name), file[name], 1e-15, err_msg=name, strict=True)
    for added in (fit.misfit, fit.r2, fit.total):
        np.testing.assert_array_equal(added, np.full((2, 3), np.nan), strict=True)
    assert np.isnan(fit.sigma) and fit.advice == ()
    assert fit.status.tolist() == [[1, 1, 1], [1, 1, fastexp.Status.MASKED]]
    np.testing.assert_allclose(fit.lifetime[:, fit.ok].T, [[0.6, 2.8]] * 5, 0.03)
    assert fit.irf_shift == pytest.approx(0.05, abs=0.002)
    np.testing.assert_allclose(fit[0, 0].predict([1.6, 4.0]), [23993, 8769], 0.01)
    with open_result(path) as result:
        wells, depths = result.header.axes
        assert (wells.name, list(wells.values), depths.units) == ("well", ["A1", "B1"], "mm")
        assert (result.header.units("rate"), result.header.options["noise"]) == ("1/ns", "poisson")
        assert "Median lifetime: 0.59" in "\n".join(describe_result(result))


def test_an_axis_of_an_older_file_is_not_taken_for_a_newer_variable(tmp_path):
    path = shutil.copy(Path(__file__).with_name("format-1.h5"), tmp_path)
    with h5py.File(path, "r+") as file:
        file.move("well", "total")
        file["provenance"].attrs["record"] = file["provenance"].attrs["record"].replace('"well"', '"total"')
    assert np.isnan(fastexp.load(path).total).all()


def test_options_that_a_file_lacks_take_their_defaults(tmp_path):
    path = save(tmp_path / "fit.h5", random_fit((2,)))
    with h5py.File(path, "r+") as file:
        file.attrs["options"] = '{"terms": 2, "window": [1.0, null], "offset": "/data/dark.npy"}'
    assert fastexp.load(path)._options == Options.parse(terms=2, window=(1, None), offset=[0, 0])


def test_status_codes_are_explained_in_the_file(tmp_path):
    with h5py.File(save(tmp_path / "fit.h5", random_fit((2,)))) as file:
        attrs = file["status"].attrs
        meanings = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
    assert meanings == {status.value: status.name.lower() for status in fastexp.Status}


@pytest.mark.parametrize(
    "region",
    [np.s_[:2, 1:], 1, np.s_[-1, -2], np.s_[..., 2], np.s_[::-1, 3:0:-2], np.s_[2:2], (), np.s_[1, ..., :99]],
)
def test_a_region_is_the_same_as_an_index_of_the_whole(tmp_path, region):
    fit = random_fit((3, 4), covariance=True, own_origin=True)
    assert_same_bits(fastexp.load(save(tmp_path / "fit.h5", fit), region=region), fit[region])


@pytest.mark.parametrize("region", [7, (0, 0, 0), [0, 1], "a", np.s_[::0], np.s_[0.5:]])
def test_a_bad_region_is_refused(tmp_path, region):
    with pytest.raises(ValueError, match="region"):
        fastexp.load(save(tmp_path / "fit.h5", random_fit((3, 4))), region=region)


def test_the_instrument_response_comes_back(tmp_path):
    context = replace(CONTEXT, irf_x=X, irf=np.exp(-X), irf_shift=0.1, period=12.5)
    loaded = fastexp.load(save(tmp_path / "fit.h5", random_fit((2,), context=context)))._context
    np.testing.assert_equal(vars(loaded), vars(context))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.attrs.clear(), "not a result of fastexp"),
        (lambda file: file.attrs.pop("fastexp_format"), "incomplete"),
        (lambda file: file.attrs.modify("fastexp_format", 3), "format 3.*Upgrade"),
        (lambda file: file.pop("chi2"), "damaged or incomplete"),
        (lambda file: file["status"].write_direct(np.zeros(3, "u1")), "never fitted"),
    ],
)
def test_a_foreign_incomplete_or_newer_file_is_refused(tmp_path, damage, message):
    path = save(tmp_path / "fit.h5", random_fit((3,)))
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(ValueError, match=message):
        fastexp.load(path)


def test_a_missing_truncated_or_text_file_is_refused(tmp_path):
    path = save(tmp_path / "fit.h5", random_fit((3,)))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        fastexp.load(path)
    shutil.copy(__file__, path)
    with pytest.raises(ValueError, match="not an HDF5 file"):
        fastexp.load(path)
    with pytest.raises(FileNotFoundError):
        fastexp.load(tmp_path / "none.h5")


def test_csv_has_every_digit_and_no_label_becomes_a_formula(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c", "plain, with comma"]
    fit = random_fit((5, 2))
    axes = (Axis("=name", np.array(labels)), Axis("depth", np.array([-1.5, 2])))
    text = io.StringIO()
    with open_result(save(tmp_path / "fit.h5", fit, axes)) as result:
        write_csv(table_of_file(result), text)
    rows = list(csv.DictReader(io.StringIO(text.getvalue())))
    assert [row["'=name"] for row in rows[::2]] == ["'=1+1", "'+a", "'-b", "'@c", "plain, with comma"]
    assert rows[0]["depth"] == "-1.5"
    assert [float(row["rate_2_err"]) for row in rows] == list(fit.rate_err[1].ravel())
    assert list(rows[0])[-5:] == ["status", "misfit", "r2", "total", "sigma"]
    assert [float(row["total"]) for row in rows] == list(fit.total.ravel())
    assert [row["status"] for row in rows] == [fastexp.Status(code).name for code in fit.status.ravel()]
