"""From a sweep's sums to a step that stays within the limits."""

from math import inf

from fastexp._kernels.compiler import kernel
from fastexp._kernels.lanes import (
    Lanes,
    Mask,
    Matrix,
    Vectors,
    any_of,
    matrix,
    maximum,
    minimum,
    splat,
    vectors,
    where,
)
from fastexp._kernels.linear import LEAST_PIVOT, back_substitute, eliminate
from fastexp._kernels.state import MAX_SIZE, Job, Work


@kernel
def assemble(job: Job, work: Work, newton: Mask) -> None:
    """Set `work.hessian` and `work.downhill` at `work.trial`: Newton's matrix, or else Gauss-Newton's."""
    terms, sums, hessian, trial = job.terms, work.sums, work.hessian, work.trial
    for p in range(terms + 1):
        work.downhill[p] = work.gradient[p]
        for q in range(p + 1):
            hessian[p, q] = sums[p, q]
    for k in range(terms):
        p, factor = 1 + terms + k, -trial[1 + k]
        work.downhill[p] = factor * work.gradient[p]
        for q in range(terms + 1):
            hessian[p, q] = factor * sums[p, q]
        for j in range(k + 1):
            hessian[p, 1 + terms + j] = factor * sums[p, 1 + terms + j] * -trial[1 + j]
        hessian[p, 1 + k] += where(newton, work.gradient[p], 0.0)
        hessian[p, p] += where(newton, factor * work.bend[k], 0.0)


@kernel
def confine(job: Job, work: Work, radius: Lanes) -> None:
    """Set the room around `work.trial`. At radius 1, a rate may triple or shrink to a third."""
    terms, trial = job.terms, work.trial
    for p in range(2 * terms + 1):
        work.below[p], work.above[p] = work.lower[p] - trial[p], work.upper[p] - trial[p]
    for p in range(1 + terms, 2 * terms + 1):
        scale = radius * (abs(trial[p]) + 1.0)
        work.below[p] = maximum(work.below[p], scale * where(trial[p] > 0.0, -2 / 3, -2.0))
        work.above[p] = minimum(work.above[p], scale * where(trial[p] < 0.0, 2 / 3, 2.0))


@kernel
def bounded_step(work: Work, hessian: Matrix, downhill: Vectors, size: int) -> Lanes:
    """Minimise the quadratic model within the room, into `work.move`. Returns the gain that it predicts.

    Where the way is blocked, it goes as far as it can, pins that parameter, and carries on with the others.
    `work.definite` says whether the matrix was positive definite; where not, some parameters stood still.
    """
    below, above, move, factors = work.below, work.above, work.move, matrix(MAX_SIZE, MAX_SIZE)
    free, direction, shares = vectors(MAX_SIZE), vectors(MAX_SIZE), vectors(MAX_SIZE)
    for k in range(size):
        stuck = ((below[k] >= 0.0) & (downhill[k] <= 0.0)) | ((above[k] <= 0.0) & (downhill[k] >= 0.0))
        free[k], move[k] = where(stuck, 0.0, 1.0), 0.0
    gain, left, definite = splat(0.0), splat(1.0), splat(True)
    for _ in range(size + 1):
        for p in range(size):
            factors[size, p] = left * downhill[p]
            for q in range(p + 1):
                factors[p, q] = hessian[p, q]
        factors[size, size] = 0.0
        for k in range(size):
            wanted, positive = free[k] > 0.0, factors[k, k] > LEAST_PIVOT * abs(hessian[k, k])
            definite &= positive | ~wanted
            eliminate(factors, size + 1, k, wanted & positive)
        back_substitute(factors, size, direction)

        blocked = splat(False)
        for k in range(size):
            blocked |= (move[k] + direction[k] < below[k]) | (move[k] + direction[k] > above[k])
        blocked &= left > 0.0
        if not any_of(blocked):
            for k in range(size):
                move[k] += direction[k]
            gain -= factors[size, size]
            break
        share = splat(1.0)
        for k in range(size):
            room = where(direction[k] > 0.0, above[k], below[k]) - move[k]
            shares[k] = where(blocked & (abs(direction[k]) > 0.0), abs(room / direction[k]), inf)
            share = minimum(share, shares[k])
        for k in range(size):
            hit = shares[k] <= share
            move[k] = where(
                hit, where(direction[k] > 0.0, above[k], below[k]), move[k] + share * direction[k]
            )
            free[k] = where(hit, 0.0, free[k])
        gain -= share * (2.0 - share) * factors[size, size]
        left *= 1.0 - share
    work.definite = definite
    return gain


@kernel
def project(job: Job, work: Work) -> tuple[Lanes, Lanes]:
    """Move the offset and amplitudes of a least-squares trial to their optimum: the gain, and its error."""
    terms, linear, sums, move = job.terms, job.terms + 1, work.sums, work.move
    for p in range(linear):
        work.below[p], work.above[p] = work.lower[p] - work.trial[p], work.upper[p] - work.trial[p]
    gain = bounded_step(work, sums, work.gradient, linear)
    moved = splat(0.0)
    for q in range(linear):
        work.trial[q] += move[q]
        moved += move[q] * sums[q, q] * move[q]
        for p in range(2 * linear - 1):
            work.gradient[p] -= sums[max(p, q), min(p, q)] * move[q]
        for k in range(1, linear):
            overlap = sums[terms + max(k, q), terms + min(k, q)] if q else work.bend[terms + k - 1]
            work.bend[k - 1] -= overlap * move[q]
    return gain, LEAST_PIVOT * moved
