"""Put the panels of a result together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from fastexp._report.curves import draw_examples, draw_single
from fastexp._report.maps import Overview
from fastexp._report.page import FAINT, RED, Page
from fastexp._report.places import Plane
from fastexp._report.subject import Subject
from fastexp._report.survey import Survey
from fastexp._report.trace import Example


@dataclass(frozen=True)
class Heading:
    title: str = ""
    lines: Sequence[str] = ()
    alerts: Sequence[str] = ()
    provenance: str = ""


def draw_sheet(
    figure: Figure,
    heading: Heading,
    subject: Subject,
    plane: Plane,
    survey: Survey,
    examples: Sequence[Example],
) -> Figure:
    is_single = math.prod(subject.shape) == 1
    page = Page(figure, 10.5 if is_single else 13)
    page.paragraph(heading.title, 14, weight="bold")
    for line in [*heading.lines, plane.cut(subject)]:
        page.paragraph(line)
    page.paragraph(heading.provenance, 8, color=FAINT)
    for line in heading.alerts:
        page.paragraph(line, color=RED)
    if is_single:
        draw_single(page, subject, examples[0])
        return page.finish()
    remarks = [plane.thinning(subject)]
    if plane.shown:
        overview = Overview(page, subject, plane, survey, examples)
        overview.draw()
        remarks.append(overview.legend())
    draw_examples(page, subject, examples)
    if "Poor" in survey.examples:
        remarks.append(
            f"Of the usable curves, the typical one is nearest the medians, the poor one at the 95th "
            f"percentile of {subject.misfit.title}, and the worst at its maximum."
        )
    page.top += 0.1
    page.paragraph(" ".join([*remarks, "± is one standard error."]).strip(), 8, color=FAINT)
    return page.finish()
