"""Shared rates where the background is pooled, which is where photons are few."""

from dataclasses import replace

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.survey.classes import brightness_classes, patches, summed_brightness
from fastexp._fitting.survey.cohort import HeldCohort
from fastexp._fitting.survey.protocol import RunPass
from fastexp._fitting.survey.shared import rates_of_all

_PHOTONS_IN_A_PATCH = 2000
_MOST_PATCHES = 4096


def rates_from_patches(problem: Problem, run: RunPass) -> Problem:
    if not (found := as_patches(problem, run)):
        return problem
    learnt = rates_of_all(HeldCohort.holding([found]), "patches of pixels").learnt
    return replace(problem, learnt=replace(learnt, usual=problem.learnt.usual, norm=None))


def as_patches(problem: Problem, run: RunPass) -> tuple[Problem, Block] | None:
    """Faint curves' amplitudes often stop at 0, which biases their joint rates: by 15% at 30 photons.

    Sums of neighbours have the same rates, and keep the contrast between one part of an image and another.
    """
    background = problem.learnt.background
    if not (problem.options.shared and background and problem.noise.COUNTS):
        return None
    classes = brightness_classes(problem, run)
    count = np.nansum(classes.y) / _PHOTONS_IN_A_PATCH
    if not 0 < count < classes["curves"].sum() / 2:
        return None
    assert problem.grid is not None
    sums = patches(problem, run, min(count, _MOST_PATCHES))
    y = np.zeros((len(sums.y), problem.shape[-1]))
    y[:, problem.grid.pick] = sums.y
    offset = np.c_[sums["pixels"], summed_brightness(problem, sums)] @ background
    of_patches = replace(problem, shape=y.shape, halo=(0,)).with_options(offset=PER_CURVE, min_counts=None)
    return of_patches.knowing(usual=None), Block(y, offset=offset)


def is_of_patches(problem: Problem) -> bool:
    return bool(problem.learnt.background) and problem.options.offset == PER_CURVE


def allow_for_background(problem: Problem, run: RunPass) -> Problem:
    effect = problem.learnt.background_effect
    return allowing_for(problem, effect, np.eye(len(effect))) if effect else problem


def allowing_for(problem: Problem, changes: list[float], weight: Floats) -> Problem:
    """Add to the shared rates' covariance what a background's error does to them.

    `changes` are the shares by which it moves its own input's free rates, fastest first.
    """
    learnt = problem.learnt
    if not (learnt.information and learnt.rates):
        return problem
    rates, information = np.array(learnt.rates), np.array(learnt.information)
    held, effect = len(rates) - len(changes), np.zeros(len(rates))
    free = held + np.argsort(-rates[held:])
    effect[free] = rates[free] * changes
    effect[held:] = weight @ effect[held:]
    pull = information @ effect
    information -= np.outer(pull, pull) / (learnt.variance + effect @ pull)  # Sherman and Morrison's formula
    return problem.knowing(information=information.tolist()) if np.isfinite(information).all() else problem
