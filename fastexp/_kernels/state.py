"""What the kernels are given (Job) and what they keep for the curves in the lanes (Work).

The kernels measure x from the first fitted sample in units of the span, so t runs from 0 to 1.
A point is the 2N + 1 parameters in the order offset, amplitudes, rates, in those units.
"""

from typing import Annotated, Any

from fastexp._kernels.lanes import Lanes, Mask, Struct, Vectors
from fastexp._kernels.lanes.types import inline_numbers, inline_vectors, pointer_to
from fastexp._kernels.target import WIDTH

MAX_TERMS = 8
MAX_SIZE = 2 * MAX_TERMS + 2  # a point, and one more row for a right-hand side
LEAST_MODEL = 1e-100  # Poisson weights are at most the inverse of this

Floats = Annotated[Any, pointer_to("float64")]
Bytes = Annotated[Any, pointer_to("uint8")]
Integers = Annotated[Any, pointer_to("int64")]
Counts = Annotated[Any, pointer_to("int32")]
PerTerm = Annotated[Any, inline_numbers("float64", MAX_TERMS)]
PerLane = Annotated[Any, inline_numbers("int64", WIDTH)]
Point = Annotated[Any, inline_vectors(MAX_SIZE)]
Square = Annotated[Any, inline_vectors(MAX_SIZE, MAX_SIZE)]

# What a curve needs next.
DONE, WEIGHTED_ESTIMATE, CAREFUL_ESTIMATE, REFINEMENT, RESTART = range(5)

# The columns of Job.frames.
SPAN, SHIFT, FIRST_STEP, LAST_STEP, FRAME_SIZE = range(5)


class Table(Struct):
    """A 2-D array with a contiguous row for each curve, and the tile that takes WIDTH of its rows."""

    data: int
    stride: int  # in elements; 0 if all curves share one row
    itemsize: int
    samples: int
    load: int  # the routine for its dtype
    tile: Vectors


class Job(Struct):
    """One call on one batch. Arrays with an entry for each curve are indexed by the curve's row."""

    rows: Integers  # the curves to work on
    count: int
    cancelled: Bytes

    # The data.
    y: Table
    sigma: Table
    own_t: Table
    has_sigma: bool
    has_own_t: bool
    weighted: bool  # whether `weights` is to be filled and used
    weights: Vectors
    ratios: Vectors  # of y to the model, for Poisson noise
    precision: float  # of y's type, relative

    # The grid.
    samples: int
    distinct: int
    t: Floats
    step: float  # 0 if uneven
    frames: Floats
    frame_stride: int
    first: int  # the integral estimate begins at this sample
    least_pivot: float  # as a share of its diagonal; below it, the estimate is made again with care
    half_steps: Floats
    polynomials: Floats  # orthogonal, a row for each sample
    polynomial_factors: Floats  # their squared norms, and below those how they make up the plain ones

    # The model.
    terms: int
    held_terms: int  # these come first
    fit_offset: bool
    offsets: Floats
    offset_stride: int
    poisson: bool
    nonnegative: bool
    rate_floor: PerTerm  # in the user's units
    rate_ceiling: PerTerm
    period: float  # 0 if none
    convolved: bool
    irf: Floats
    irf_lead: int  # samples of the response before the window
    irf_cycle: int  # samples of the response within one period
    min_counts: float
    tolerance: float
    shared: bool
    shared_information: Floats  # of the rates, from all curves
    shared_variance: float

    # The routines that are specialised for this job.
    fill: int
    regress: int
    roots: int
    sweep: int

    # What one stage leaves for the next.
    needs: Bytes
    used: Counts  # samples that are not missing
    starts: Floats
    points: Floats
    variances: Floats
    scans: bool
    hasty: bool  # whether the starts are good enough to try steps without checking the objective
    extras: Floats  # each routine says what it puts here

    # The results, each with `stride` numbers from one row to the next.
    stride: int
    numbers: Floats  # the point, its errors, chi2
    covariance: Floats
    wants_covariance: bool
    dof: Counts
    status: Bytes


class Work(Struct):
    """The state of the WIDTH curves in hand. Symmetric matrices are kept as their lower triangle."""

    rows: PerLane
    in_a_row: bool  # whether they follow one another
    ahead: int  # where the next curves probably lie in memory
    ahead_step: int  # the bytes of them to prefetch for each sample

    # The data.
    lowest: Lanes
    highest: Lanes
    total: Lanes
    used: Lanes
    bad_sigma: Mask
    span: Lanes
    shift: Lanes  # from the origin to t = 0
    first_step: Lanes
    last_step: Lanes
    slowest: Lanes  # beyond these rates a term is a spike
    fastest: Lanes
    lower: Point
    upper: Point

    # The integral estimate.
    level: Lanes  # taken off y before it is integrated
    first_t: Lanes
    even_step: Lanes
    accurate: Mask
    coefficients: Point
    roots: Point
    real: Mask

    # A sweep takes `trial` and gives `sums`, `gradient`, `bend` and `value`.
    trial: Point
    least_model: Lanes
    expected_weights: Mask
    wants_value: Mask
    sums: Square
    gradient: Point
    bend: Point
    value: Lanes
    lowest_model: Lanes

    # A step.
    hessian: Square
    downhill: Point
    below: Point
    above: Point
    move: Point
    definite: Mask

    # The descent.
    point: Point
    step: Point
    objective: Lanes
    gain: Lanes
    contraction: Lanes  # of the gain, by the last step of the kind that ends a descent
    stepped_so: Mask  # whether the last step was of that kind
    share: Lanes
    reach: Lanes
    radius: Lanes
    sweeps: Lanes
    busy: Mask
    hasty: Mask
    coasting: Mask  # hasty, and so near the optimum that the last objective and gain give the next
    stalled: Mask
    converged: Mask
    information: Square
    offset_pull: Lanes  # the downhill slope that is left, if the offset is on its bound

    # The errors.
    factors: Square
    jacobian: Square
    covariance: Square
    singular: Mask
