"""What a search asks of a batch system, and the script that each of its jobs runs on any system.

A "part" is one of the search's jobs, named by its number from 1, or else the merge, named "merge".
"""

import hashlib
import math
import os
import shlex
import site
import sys
from dataclasses import dataclass
from pathlib import Path

import cwslide
from cwslide.pipeline.execution import journal, run_folder

FOLDER = "batch"  # in the run's folder. It holds the scripts, and their logs in "logs".
MARK = "# Written by `cwslide jobs`"
HEADER = f"{MARK}, in format {run_folder.VERSION}. Running that command again replaces this file."
AGAIN = "85"  # the exit status that asks to be queued again, which is HTCondor's custom for a job that has saved work


@dataclass(frozen=True)
class Submission:
    """A search as `count` jobs of one core each, and then their merge."""

    run: Path  # the run's folder, as an absolute path
    count: int
    memory_bytes: float  # of each part
    job_seconds: float  # the wall time of one job
    merge_seconds: float
    retries: int  # of a part that fails without having saved anything new
    directives: tuple[str, ...] = ()  # the user's own lines for the batch system

    @property
    def folder(self) -> Path:
        """The folder of the scripts."""
        return self.run / FOLDER

    @property
    def name(self) -> str:
        """The name of the search in the queue, which is different for each folder."""
        digest = hashlib.sha256(os.fsencode(self.run)).hexdigest()
        return f"cwslide-{digest[:8]}"

    @property
    def mebibytes(self) -> int:
        """The memory in the unit that both HTCondor and Slurm call a megabyte, rounded up."""
        return math.ceil(self.memory_bytes / 2**20)


def stopping_seconds(wall_seconds: float) -> int:
    """Return when a part stops itself: early enough to be queued again before the batch system ends it for good."""
    return math.floor(0.9 * wall_seconds)


def is_passed_to_jobs(name: str) -> bool:
    """Return whether jobs get an environment variable: one that finds libraries or caches, or chooses their kernels.

    Another kernel of BLAS rounds differently, and the result would then differ from this machine's in its last digits.
    """
    if name.endswith("_NUM_THREADS"):  # a job has one core
        return False
    is_of_a_library = name.startswith(("CWSLIDE_", "NUMBA_", "NPY_", "OPENBLAS_", "MKL_"))
    return is_of_a_library or name in ("HOME", "LD_LIBRARY_PATH", "XDG_CACHE_HOME", "GLIBC_TUNABLES")


def job_environment() -> dict[str, str]:
    """Return the variables with which a job runs the same cwslide as this process, in the same way.

    HTCondor gives a job no environment, and many pools forbid copying the whole of it.
    """
    variables = {name: value for name, value in os.environ.items() if name.isidentifier() and is_passed_to_jobs(name)}

    paths = [Path(entry).resolve() for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]
    package_home = Path(cwslide.__file__).resolve().parents[1]
    installed = [Path(entry).resolve() for entry in (*site.getsitepackages(), site.getusersitepackages())]
    if package_home not in installed and package_home not in paths:  # as in a checkout that is the working folder
        paths.insert(0, package_home)
    variables["PYTHONPATH"] = os.pathsep.join(map(str, paths))
    return variables


def run_script(submission: Submission) -> str:
    """Return run.sh, which runs one part."""
    exports = "\n".join(f"export {name}={shlex.quote(value)}" for name, value in job_environment().items())
    count = submission.count
    return f"""\
#!/bin/sh
{HEADER}
#
#     sh run.sh PART [RETRY]
#
# Runs the job whose number is PART, or the merge if PART is "merge". It exits with 0 when that is done,
# with {AGAIN} if it was stopped but has saved new work, and otherwise with 1.
part=$1
retry=${{2:-0}}
cd {shlex.quote(str(submission.run))} || exit 1
exec >>"{FOLDER}/logs/$part.log" 2>&1
echo "== $(date), on $(uname -n)"
{exports}

if [ "$part" = merge ]; then
    journal={run_folder.UNITS}/search{journal.SUFFIX}
    seconds={stopping_seconds(submission.merge_seconds)}
    set -- merge "$PWD"
else
    journal={run_folder.UNITS}/job-$part-of-{count}{journal.SUFFIX}
    seconds={stopping_seconds(submission.job_seconds)}
    set -- search "$PWD" --out "$PWD" --job "$part/{count}"
fi

saved_bytes() {{
    if [ -f "$journal" ]; then wc -c <"$journal"; else echo 0; fi
}}

# The last try may have failed for want of a file from another machine, which NFS can take a minute to show.
if [ "$retry" -gt 0 ]; then sleep 60; fi

before=$(saved_bytes)
timeout --foreground "$seconds" {shlex.quote(sys.executable)} -P -m cwslide "$@" --threads 1
status=$?
case $status in
0) exit 0 ;;
124) echo "Stopped after $seconds s, near the end of its wall time." ;;
137) echo "Killed, as a job is that takes more than its memory." ;;
*) echo "Failed with status $status." ;;
esac
if [ "$(saved_bytes)" -gt "$before" ]; then
    echo "It has saved new work, and will go on from there."
    exit {AGAIN}
fi
exit 1
"""
