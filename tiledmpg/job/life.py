"""A job's life, from its paths to its report."""

import functools
import logging
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from tiledmpg.aliases import PathLike
from tiledmpg.engine.plan import check_chunks_fit
from tiledmpg.engine.pools import Pool
from tiledmpg.image.image import Image
from tiledmpg.image.interpret import Verdict
from tiledmpg.job.admission import admit, job_with_its_guess
from tiledmpg.job.guessing import examining_within
from tiledmpg.job.input import Input
from tiledmpg.job.job import Job
from tiledmpg.job.observer import Caller, Observer
from tiledmpg.job.output import Output
from tiledmpg.job.report import Report
from tiledmpg.job.selecting import opened_input
from tiledmpg.job.stages import new_record
from tiledmpg.job.suitability import check_suits
from tiledmpg.settings.options import Options
from tiledmpg.storage.location import Location

_log = logging.getLogger(__name__)


def run_job(
    path: PathLike | Location | Image,
    target: PathLike | Location,
    pool: Pool,
    given: Mapping[str, Any],
    observer: Observer | None = None,
) -> Report:
    """Open, select, choose settings, plan, run, finish. By default the caller hears of it."""
    options = Options.checked(given)  # at once, since the input may be slow to open
    output, observer = Output.named(target), observer or Caller(options.quiet)
    judge = functools.partial(_verdict, output, pool)
    with opened_input(path, given, output.kind_for, judge) as source, closing(pool):
        check_suits(output, source)
        output = output if options.dry_run else output.recover()
        source, started = source.fingerprinted(), time.monotonic()
        while True:
            job = _choose_settings(source, output, pool, observer, started)
            if job.action == "complete":
                if not options.dry_run:
                    job.output.tidy(job.record)
                return job.report()
            plans = job.plan()
            if options.dry_run:
                return job.report(plans)
            if job.begin():
                break
            # Another run began first, with other settings, and its work is not to be replaced.
            source = replace(source, options=replace(source.options, overwrite=False))
        with job.resumable():
            if tally := job.run(plans):
                job.finish(plans, tally)
        return job.report(plans)


def _verdict(output: Output, pool: Pool, images: Mapping[str, Image], options: Options) -> Verdict:
    """On an unnamed axis. A job that is there keeps its own guess, or it could not go on."""
    record = None if options.overwrite else job_with_its_guess(output)
    if record and (setup := record.setup_of.get(next(iter(images)))):
        return Verdict("z" in setup.axes, "the job at the output was begun so")
    return examining_within(pool.capacity())(images, options)


def _choose_settings(
    source: Input, output: Output, pool: Pool, observer: Observer, started: float
) -> Job:
    """Those of the job that is there, or else new ones from a sample."""
    decision = admit(source, output, pool)
    if decision.record is None:
        # An unreachable scheduler, too, should fail before the sampling.
        check_chunks_fit(source.pixels, pool.capacity())
        fresh, layout = new_record(source)
        decision = admit(source, output, pool)  # another run may have come meanwhile
        if decision.record is None:
            if decision.notice:
                _log.warning("%s", decision.notice)
            return Job(
                source, decision.output, pool, observer, decision.action, fresh, started, layout
            )
    return Job(source, decision.output, pool, observer, decision.action, decision.record, started)
