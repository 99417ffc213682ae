"""A job's life, from its paths to its report."""

import functools
import logging
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

from tiledmpg.core.values import PathLike
from tiledmpg.engine.plan import check_chunks_fit
from tiledmpg.engine.pools.pool import Pool
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.interpret import Verdict
from tiledmpg.io.storage.location import Location
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.input.source import Input
from tiledmpg.run.input.unnamed_axis import examining_within
from tiledmpg.run.job.admission import admit, job_with_its_guess
from tiledmpg.run.job.job import Job
from tiledmpg.run.job.output.place import Output, check_suits
from tiledmpg.run.job.report import Report
from tiledmpg.run.job.stages import new_record
from tiledmpg.run.messages import Caller, Observer
from tiledmpg.run.options.groups import Request

_log = logging.getLogger(__name__)


def run_job(
    path: PathLike | Location | Image,
    target: PathLike | Location,
    pool: Pool,
    request: Request,
    observer: Observer | None = None,
) -> Report:
    """Open, select, choose settings, plan, run, finish. By default the caller hears of it."""
    run = request.run
    output, observer = Output.named(target), observer or Caller(run.quiet)
    depth_test = functools.partial(_verdict, output, pool)
    with opened_input(path, request, output.kind_for, depth_test) as source, closing(pool):
        check_suits(output, source)
        output = output if run.dry_run else output.recover()
        source, started = source.fingerprinted(), time.monotonic()
        while True:
            job = _choose_settings(source, output, pool, observer, started)
            if job.action == "complete":
                if not run.dry_run:
                    job.output.tidy(job.record)
                return job.report()
            plans = job.plan()
            if run.dry_run:
                return job.report(plans)
            if job.begin():
                break
            # Another run began first, with other settings, and its work is not to be replaced.
            options = replace(source.options, run=replace(run, overwrite=False))
            source = replace(source, options=options)
        with job.resumable():
            if states := job.run(plans):
                job.finish(plans, states)
        return job.report(plans)


def _verdict(output: Output, pool: Pool, images: Mapping[str, Image], request: Request) -> Verdict:
    """The verdict on an unnamed axis. A job that is there must keep its own guess to go on."""
    record = None if request.run.overwrite else job_with_its_guess(output)
    if record and (setup := record.setup_of.get(next(iter(images)))):
        return Verdict("z" in setup.axes, "the job at the output was begun so")
    return examining_within(pool.capacity())(images, request)


def _choose_settings(
    source: Input, output: Output, pool: Pool, observer: Observer, started: float
) -> Job:
    """The job with the settings that are there, or else with new ones from a sample."""
    action, chosen, record, notice = admit(source, output, pool)
    layout = None
    if record is None:
        # An unreachable scheduler, too, should fail before the sampling.
        check_chunks_fit(source.pixels, pool.capacity())
        fresh, planned = new_record(source)
        action, chosen, record, notice = admit(source, output, pool)  # another run may have come
        if record is None:
            record, layout = fresh, planned
    if notice:
        _log.warning("%s", notice)
    return Job(source, chosen, pool, observer, action, record, started, layout)
