"""A search for HTCondor: a DAG with a node for each job, and one for the merge that waits for them all.

HTCondor itself starts an evicted job again. The files name each other by relative paths, since a DAG cannot quote one.
"""

import math
import shlex

from cwslide.pipeline.execution.batch.submission import AGAIN, HEADER, Submission


def files(submission: Submission) -> dict[str, str]:
    """Return the text of each of HTCondor's files, by its name."""
    return {
        "job.sub": _description(submission, submission.job_seconds),
        "merge.sub": _description(submission, submission.merge_seconds),
        "search.dag": _dag(submission),
        "dagman.config": _dag_settings(),
        "submit.sh": _submit_script(submission),
    }


def _description(submission: Submission, seconds: float) -> str:
    """Return the submit description of a part with that wall time."""
    directives = "\n".join(submission.directives)
    return f"""\
{HEADER}
universe = vanilla
executable = /bin/sh
arguments = run.sh $(part) $(try)
transfer_executable = false
should_transfer_files = NO
error = logs/$(part).condor

request_cpus = 1
request_disk = 100 MB
# In MiB. A job that has been seen to take more asks for half as much again as it took.
request_memory = (MemoryUsage > {submission.mebibytes}) =?= true ? 3 * MemoryUsage / 2 : {submission.mebibytes}
# In seconds, for pools that ask. run.sh keeps to it.
MY.MaxRuntime = {math.ceil(seconds)}

on_exit_remove = ExitCode =!= {AGAIN}
# A job that the pool has held, as for its memory, is tried again. Code 1 is a hold by its owner.
periodic_release = HoldReasonCode != 1 && NumHolds <= {submission.retries}

{directives}
queue
"""


def _dag(submission: Submission) -> str:
    lines = [HEADER, "CONFIG dagman.config", "JOB merge merge.sub", 'VARS merge part="merge" try="$(RETRY)"']
    for number in range(1, submission.count + 1):
        lines.append(f"JOB job{number} job.sub")
        lines.append(f'VARS job{number} part="{number}" try="$(RETRY)"')
        lines.append(f"PARENT job{number} CHILD merge")
    lines.append(f"RETRY ALL_NODES {submission.retries}")
    return "\n".join(lines) + "\n"


def _dag_settings() -> str:
    return f"""\
{HEADER}
# Otherwise DAGMan takes its warnings for errors, such as that the folder is in /tmp, and stops without telling anyone.
DAGMAN_USE_STRICT = 0
"""


def _submit_script(submission: Submission) -> str:
    return f"""\
#!/bin/sh
{HEADER}
set -e
cd {shlex.quote(str(submission.folder))}
queued=$(condor_q -constraint 'JobBatchName == "{submission.name}"' -autoformat ClusterId)
if [ -n "$queued" ]; then
    echo "This search is in the queue already, as {submission.name}. Wait for it, or remove it with condor_rm." >&2
    exit 1
fi
# -force starts every node afresh. Each job then goes on from its own journal.
condor_submit_dag -force -batch-name {submission.name} search.dag
"""
