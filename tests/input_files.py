"""One stack of curves, and a writer for each way of storing it. A writer returns the path and the flags."""

import zlib
from contextlib import contextmanager

import h5py
import hdf5plugin
import nibabel
import numpy as np
import ptufile
import sdtfile.sdtfile as sdt
import tifffile
import xarray
import zarr

from fastexp._errors import InputError
from fastexp._io.inputs import open_curves
from fastexp._io.views import read_whole

hdf5plugin.register()  # Importing netCDF4 puts its own plug-ins first, and h5py cannot write with those.

STEP = 0.25
X = STEP * np.arange(160)
_random = np.random.default_rng(4)
STACK = _random.poisson(2 + 60 * np.exp(-_random.uniform(0.1, 0.5, (24, 20, 1)) * X)).astype(np.uint16)
FRAMES = np.ascontiguousarray(np.moveaxis(STACK, -1, 0))
LAYOUTS = {}


def read(path, **flags):
    """The curves with x last, x, and what the reader says."""
    with open_curves(path, **flags) as curves:
        y = np.moveaxis(read_whole(curves.y), curves.axis, -1)
        return y, curves.axes[curves.axis].values, curves


def refusal(path, **flags):
    try:
        read(path, **flags)
    except InputError as error:
        return str(error)
    raise AssertionError(f"{path} was read")


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
    return path


def layout(writer):
    LAYOUTS[writer.__name__] = writer
    return writer


def _plain(values, file_options=None, **options):
    def write(folder):
        with h5py.File(folder / "stack.h5", "w", **(file_options or {})) as file:
            file.create_dataset("counts", data=values, **options)
            file["t"] = X
        return folder / "stack.h5", {}

    return write


_CHUNKS = (7, 6, 100)  # They divide no axis.
LAYOUTS |= {
    "contiguous": _plain(STACK),
    "x_first": _plain(FRAMES),
    "x_between": _plain(np.moveaxis(STACK, -1, 1)),
    "user_block": _plain(STACK, {"userblock_size": 1024}),
    "user_block_and_chunks": _plain(STACK, {"userblock_size": 512}, chunks=STACK.shape),
    "latest_format": _plain(STACK, {"libver": "latest"}, chunks=_CHUNKS, compression="gzip"),
    "small_chunks": _plain(STACK, chunks=_CHUNKS),
    "large_chunks": _plain(STACK.astype("f8"), chunks=(13, 11, 150)),
    "gzip": _plain(STACK, chunks=_CHUNKS, compression="gzip"),
    "gzip_tiny_chunks": _plain(STACK, chunks=(1, 1, 160), compression="gzip"),
    "gzip_a_frame_a_chunk": _plain(FRAMES, chunks=(1, 24, 20), compression="gzip"),
    "checksum": _plain(STACK, chunks=_CHUNKS, compression="gzip", fletcher32=True),
    "lzf": _plain(STACK, chunks=_CHUNKS, compression="lzf", shuffle=True),
    "scale_offset": _plain(STACK, chunks=_CHUNKS, scaleoffset=0),
    "blosc": _plain(STACK, chunks=_CHUNKS, **hdf5plugin.Blosc()),
    "bitshuffle": _plain(STACK, chunks=_CHUNKS, **hdf5plugin.Bitshuffle()),
    "zstd": _plain(STACK, chunks=_CHUNKS, **hdf5plugin.Zstd()),
    "big_endian": _plain(STACK.astype(">i4")),
    **{
        f"shuffled_{np.dtype(dtype).name}": _plain(
            STACK.astype(dtype), chunks=_CHUNKS, compression="gzip", shuffle=True
        )
        for dtype in ("u1", "u2", ">i2", "f2", ">f4", "i8", "f8", np.longdouble)
    },
}


@layout
def twelve_bits_in_sixteen(folder):
    kind = h5py.h5t.STD_U16LE.copy()
    kind.set_precision(12)
    kind.set_offset(4)
    with h5py.File(hdf5(folder / "stack.h5", t=X), "a") as file:
        h5py.h5d.create(file.id, b"counts", kind, h5py.h5s.create_simple(STACK.shape))
        file["counts"][...] = STACK
    return folder / "stack.h5", {}


@layout
def chunks_that_skipped_a_filter(folder):
    with h5py.File(hdf5(folder / "stack.h5", t=X), "a") as file:
        dataset = file.create_dataset(
            "counts", STACK.shape, "u2", chunks=(1, 20, 160), compression="gzip", shuffle=True
        )
        for row, values in enumerate(STACK):
            stored, skipped = (values.tobytes(), 0b11) if row % 2 else (zlib.compress(values), 0b01)
            dataset.id.write_direct_chunk((row, 0, 0), stored, skipped)
    return folder / "stack.h5", {}


@layout
def records_that_hold_curves(folder):
    records = np.zeros((24, 20), [("valid", "?"), ("trace", "u2", (160,))])
    records["trace"] = STACK
    return hdf5(folder / "stack.h5", events=records, t=X), {}


@layout
def elements_that_are_curves(folder):
    with h5py.File(hdf5(folder / "stack.h5", t=X), "a") as file:
        file.create_dataset("counts", (24, 20), np.dtype(("u2", (160,))))[...] = STACK
    return folder / "stack.h5", {}


@layout
def external_storage(folder):
    STACK.tofile(folder / "counts.raw")
    with h5py.File(hdf5(folder / "stack.h5", t=X), "a") as file:
        file.create_dataset("counts", STACK.shape, "u2", external=[("counts.raw", 0, STACK.nbytes)])
    return folder / "stack.h5", {}


@layout
def groups_and_links(folder):
    hdf5(folder / "detector.h5", frames=FRAMES)
    with h5py.File(folder / "stack.dat", "w") as file:
        file["run/1/counts"] = h5py.ExternalLink("detector.h5", "/frames")
        file["setup/delay"] = X
        file["latest"], file["run/1/top"] = h5py.SoftLink("/run/1"), h5py.SoftLink("/")
    return folder / "stack.dat", {}


@layout
def virtual(folder):
    mapping = h5py.VirtualLayout(FRAMES.shape, "u2")
    for start in range(0, 160, 40):
        with h5py.File(folder / f"part{start}.h5", "w") as file:
            file.create_dataset(
                "frames", data=FRAMES[start : start + 40], chunks=(1, 24, 20), compression="gzip"
            )
        mapping[start : start + 40] = h5py.VirtualSource(f"part{start}.h5", "frames", (40, 24, 20))
    with h5py.File(hdf5(folder / "stack.h5", t=X), "a") as file:
        file.create_virtual_dataset("counts", mapping)
    return folder / "stack.h5", {}


@layout
def dimension_scales(folder):
    path = hdf5(folder / "stack.h5", counts=FRAMES, delay=X, row=np.arange(24) * 0.5, reference=X**2)
    with h5py.File(path, "a") as file:
        for axis, name in enumerate(["delay", "row"]):
            file[name].make_scale()
            file["counts"].dims[axis].attach_scale(file[name])
    return path, {}


@contextmanager
def nxdata(path, **fields):
    with h5py.File(path, "w") as file:
        file["entry/instrument/dark"] = np.zeros_like(STACK)
        file["entry"].attrs["NX_class"] = "NXentry"
        group = file.create_group("entry/data")
        group.attrs["NX_class"] = "NXdata"
        group.update(fields)
        yield group


@layout
def nexus(folder):
    with nxdata(folder / "stack.nxs", counts=FRAMES, tof=X, monitor=X + 1) as group:
        group.attrs.update(signal="counts", axes=["tof", ".", "."], tof_indices=0)
    return folder / "stack.nxs", {}


@layout
def nexus_with_bin_edges_and_corrections(folder):
    fields = {"counts": 2 * STACK.astype("i2") - 5, "offset": 5, "scaling_factor": 0.5}
    with nxdata(folder / "stack.nxs", tof=STEP * (np.arange(161) - 0.5), **fields) as group:
        group.attrs.update(signal="counts", axes=[".", ".", "tof"])
    return folder / "stack.nxs", {}


@layout
def nexus_with_axes_on_the_signal(folder):
    with nxdata(folder / "stack.nxs", counts=STACK, row=np.arange(24), col=np.arange(20), tof=X) as group:
        group["counts"].attrs.update(signal=np.bytes_("1"), axes=np.bytes_("row:col:tof"), offset=8000.0)
    return folder / "stack.nxs", {}


@layout
def nexus_with_numbered_axes(folder):
    with nxdata(folder / "stack.nxs", counts=STACK, tof=X, other=X + 1) as group:
        group["counts"].attrs["signal"] = 1
        group["tof"].attrs.update(axis=1, primary=1)
        group["other"].attrs["axis"] = 1
    return folder / "stack.nxs", {}


def labelled():
    coordinates = {
        "delay": ("delay", X, {"units": "ns"}),
        "row": ("row", np.arange(24) * 0.5, {"units": "mm"}),
    }
    return xarray.Dataset({"counts": (("delay", "row", "col"), FRAMES, {"units": "photons"})}, coordinates)


@layout
def netcdf(folder):
    labelled().to_netcdf(folder / "stack.nc", engine="netcdf4")
    return folder / "stack.nc", {}


_PACKED = {"counts": {"dtype": "i2", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -999}}


@layout
def netcdf_packed(folder):
    labelled().astype("f8").to_netcdf(folder / "stack.nc", engine="h5netcdf", encoding=_PACKED)
    return folder / "stack.nc", {}


@layout
def hyperspy(folder):
    with h5py.File(folder / "stack.hspy", "w") as file:
        signal = file.create_group("Experiments/map")
        signal["data"] = STACK
        for axis, (name, units, scale) in enumerate([("y", "nm", 2), ("x", "nm", 2), ("Time", "ps", STEP)]):
            attrs = {"name": name, "units": units, "scale": scale, "offset": 0.0, "navigate": axis < 2}
            signal.create_group(f"axis-{axis}").attrs.update(attrs)
    return folder / "stack.hspy", {}


@layout
def matlab(folder):
    with h5py.File(folder / "stack.mat", "w", userblock_size=512) as file:
        title = np.frombuffer(b"t" * 160, "u1").astype("u2")[:, None] + np.arange(160, dtype="u2")[:, None]
        for name, values, kind in [
            ("S", STACK.T, "uint16"),
            ("t", X[:, None], "double"),
            ("title", title, "char"),
        ]:
            file.create_dataset(name, data=values, compression="gzip").attrs["MATLAB_class"] = np.bytes_(kind)
        file["#refs#/a"] = STACK
    with (folder / "stack.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return folder / "stack.mat", {}


def _npy(values, **flags):
    def write(folder):
        np.save(folder / "stack.npy", values)
        return folder / "stack.npy", flags

    return write


def _tiff(flags, **options):
    def write(folder):
        tifffile.imwrite(folder / "stack.tif", FRAMES, **options)
        return folder / "stack.tif", flags

    return write


def _nifti(name, kind=nibabel.Nifti1Image):
    def write(folder):
        kind(STACK[:, :, None], np.diag([2.0, 3, 4, 1])).to_filename(folder / name)
        (folder / "stack.bval").write_text(" ".join(map(str, X)))
        return folder / name, {}

    return write


def _zarr(zarr_format):
    def write(folder):
        encoding = {
            "counts": _PACKED["counts"] | {"chunks": (1, 24, 20) if zarr_format == 2 else (100, 7, 6)}
        }
        path = folder / "stack.zarr"
        labelled().astype("f8").to_zarr(path, zarr_format=zarr_format, encoding=encoding, consolidated=False)
        return path, {}

    return write


LAYOUTS |= {
    "npy": _npy(STACK, step=STEP),
    "npy_fortran": _npy(np.asfortranarray(FRAMES, ">f4"), x=X),
    "tiff": _tiff({"step": STEP}),
    "tiff_big_endian": _tiff({"x": X}, byteorder=">", bigtiff=True),
    "tiff_deflate": _tiff({"step": STEP}, compression="zlib", predictor=True, metadata=None),
    "tiff_lzw_tiles": _tiff({"step": STEP}, compression="lzw", tile=(16, 16)),
    "tiff_imagej": _tiff({}, imagej=True, metadata={"axes": "TYX", "finterval": STEP}),
    "tiff_ome": _tiff({}, ome=True, metadata={"axes": "TYX", "TimeIncrement": STEP}),
    "tiff_ome_planes": _tiff({}, ome=True, metadata={"axes": "TYX", "Plane": {"DeltaT": X.tolist()}}),
    "nifti": _nifti("stack.nii"),
    "nifti_gzip": _nifti("stack.nii.gz"),
    "nifti_2": _nifti("stack.nii", nibabel.Nifti2Image),
    "nifti_pair": _nifti("stack.img", nibabel.Nifti1Pair),
    "zarr_2": _zarr(2),
    "zarr_3": _zarr(3),
}


@layout
def npz(folder):
    np.savez_compressed(folder / "stack.npz", counts=STACK, t=X)
    return folder / "stack.npz", {}


@layout
def tiff_appended(folder):
    for frame in FRAMES:
        tifffile.imwrite(folder / "stack.tif", frame, append=True, byteorder=">")
    return folder / "stack.tif", {"step": STEP}


@layout
def nifti_scaled_with_a_time_step(folder):
    image = nibabel.Nifti1Image(2 * STACK[:, :, None].astype("i2") - 6, np.eye(4))
    image.header.set_slope_inter(0.5, 3)
    image.header.set_zooms((1, 1, 1, STEP))
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(folder / "stack.nii.gz")
    return folder / "stack.nii.gz", {}


@layout
def zarr_array_in_a_zip(folder):
    with zarr.storage.ZipStore(folder / "stack.zip", mode="w") as store:
        zarr.create_array(store, data=STACK, chunks=_CHUNKS)
    return folder / "stack.zip", {"step": STEP}


@layout
def ome_zarr(folder):
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "y"}, {"name": "x"}]
    levels = [
        {
            "path": str(level),
            "coordinateTransformations": [{"type": "scale", "scale": [STEP, 2**level, 2**level]}],
        }
        for level in range(2)
    ]
    group = zarr.create_group(
        folder / "stack", attributes={"ome": {"multiscales": [{"axes": axes, "datasets": levels}]}}
    )
    for level in range(2):
        group.create_array(str(level), data=FRAMES[:, :: 2**level, :: 2**level])
    return folder / "stack", {}


def write_ptu(path, frames):
    """Frames are (frame, row, column, channel, bin)."""
    ptufile.imwrite(path, frames, global_resolution=50e-9, tcspc_resolution=STEP * 1e-9, pixel_time=1e-3)
    return path


@layout
def ptu(folder):
    return write_ptu(folder / "stack.ptu", np.stack([STACK // 2, STACK - STACK // 2])[:, :, :, None]), {}


def write_sdt(path, images):
    """The least that sdtfile reads, with one block an image. No library writes this format."""
    title = b"*IDENTIFICATION\r\nID : SPC Setup & Data File\r\n*END\r\n"
    header, block = np.zeros(1, sdt.FILE_HEADER), np.zeros(1, sdt.BLOCK_HEADER)
    setup = np.zeros(1, sdt.record_dtype(sdt.MEASURE_INFO, 512))
    setup["scan_y"], setup["scan_x"], setup["adc_re"] = images[0].shape
    setup["tac_r"], setup["tac_g"] = 4 * STEP * 1e-9 * images[0].shape[-1], 4
    at = header.nbytes + len(title) + setup.nbytes
    fields = {"revision": 15, "header_valid": 0x5555, "info_offs": header.nbytes, "info_length": len(title)}
    fields |= {"meas_desc_block_offs": at - setup.nbytes, "meas_desc_block_length": setup.nbytes}
    fields |= {"no_of_meas_desc_blocks": 1, "data_block_offs": at, "no_of_data_blocks": len(images)}
    for name, value in fields.items():
        header[name] = value
    with path.open("wb") as file:
        file.write(header.tobytes() + title + setup.tobytes())
        for image in images:
            block["data_offs"], block["block_length"] = file.tell() + block.nbytes, image.nbytes
            block["block_type"], block["next_block_offs"] = 0x60, block["data_offs"] + image.nbytes
            file.write(block.tobytes() + image.tobytes())
    return path


@layout
def becker_hickl(folder):
    return write_sdt(folder / "stack.sdt", [STACK]), {"step": STEP}  # Its own step is a float32.
