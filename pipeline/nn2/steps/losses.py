"""Tell the user of the epochs and the patches that could not be subtracted."""

import logging
from collections import Counter
from dataclasses import replace

from nn2.checks.field import check_searched_sky
from nn2.engine.context import Context
from nn2.errors import NN2Error
from nn2.model.reduction import Reduction
from nn2.steps.series import plan_series
from nn2.wording import list_names

log = logging.getLogger(__name__)


def with_losses_reported(reduction: Reduction, context: Context) -> Reduction:
    """List the epochs that are in no series, and tell the user of them and of the patches that were lost."""
    problems = context.problems
    used = {epoch.id for handle in reduction.series for epoch in handle.epochs}
    lost = [epoch for field in reduction.fields for epoch in field.epochs if epoch.id not in used]
    alone = "no other epoch of its band is left to subtract it from"
    dropped = {epoch.id: problems.epoch_causes.get(epoch.id, alone) for epoch in lost}
    if not reduction.series:
        cause = Counter(dropped.values()).most_common(1)[0][0]
        raise NN2Error(f"No pair of frames could be subtracted. The commonest cause: {cause}.")
    for epoch in lost:
        log.warning("%s: %s. It is left out; see epochs.ecsv.", epoch.name, dropped[epoch.id])
    return replace(reduction, dropped=dropped, unsearched=tuple(_report_lost_patches(reduction, context)))


def _report_lost_patches(reduction: Reduction, context: Context) -> list[str]:
    """Returns the doubts that they raise. A band that is lost as a whole is a failure of the run."""
    problems, planned = context.problems, plan_series(reduction.fields)
    accounted_for = {handle.folder for handle in reduction.series} | problems.crashed_series
    bands_left = {handle.band for handle in reduction.series}
    lost = [handle for handle in planned if handle.folder not in accounted_for]
    for handle in lost:
        if handle.band not in bands_left and handle.folder in problems.refused_series:
            problems.fail(handle.label, problems.refused_series[handle.folder])
    lost = [handle for handle in lost if handle.band in bands_left]
    if lost:
        names = list_names([handle.label for handle in lost])
        log.warning("Too few stars to subtract, so not searched: %s. A larger patch_px helps.", names)
    return check_searched_sky(planned, lost)
