"""Run random jobs for as long as asked. A job's seed, as `--first`, repeats it."""

import argparse
import collections
import itertools
import os
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.servers import s3_server
from tests.soak.cases import draw
from tests.soak.trial import check


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, help="default: 500, or no limit with --minutes")
    parser.add_argument("--minutes", type=float, default=float("inf"))
    parser.add_argument("--first", type=int, default=0, help="the first job's seed")
    options = parser.parse_args()
    # A killed run leaves locks, which Python then cleans up.
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    count = options.jobs or (500 if options.minutes == float("inf") else None)
    deadline = time.monotonic() + 60 * options.minutes
    scratch, failed, kinds = Path(tempfile.mkdtemp(prefix="soak-")), [], collections.Counter()
    refused = 0
    with s3_server() as s3:
        for seed in itertools.islice(itertools.count(options.first), count):
            if time.monotonic() > deadline:
                break
            case, folder = draw(seed, everywhere=True), scratch / str(seed)
            kinds[f"{case.read_from} to {case.written_to}"] += 1
            try:
                refused += bool(check(case, folder, s3))
            except Exception:
                failed.append(seed)
                print(f"FAILED, with its files in {folder}: {case}\n{traceback.format_exc()}")
            else:
                shutil.rmtree(folder)
                print(f"passed: {seed}")
            sys.stdout.flush()
    print(", ".join(f"{number} {kind}" for kind, number in kinds.most_common()))
    print(f"{refused} of those that passed met a 403")
    print(f"{kinds.total() - len(failed)} passed, {len(failed)} failed")
    if failed:
        sys.exit(f"The seeds that failed: {failed}")
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
