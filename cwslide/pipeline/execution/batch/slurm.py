"""A search for Slurm: an array of jobs, and a merge that waits for them all.

Slurm itself queues a job again if it is preempted or its node fails. It has no retries, so job.sbatch counts those.
"""

import math
import shlex

from scipy.constants import minute

from cwslide.pipeline.execution.batch.submission import AGAIN, HEADER, Submission


def files(submission: Submission) -> dict[str, str]:
    """Return the text of each of Slurm's files, by its name."""
    return {
        "job.sbatch": _batch_script(submission, submission.job_seconds, "$(($1 + SLURM_ARRAY_TASK_ID))"),
        "merge.sbatch": _batch_script(submission, submission.merge_seconds, "merge"),
        "submit.sh": _submit_script(submission),
    }


def _batch_script(submission: Submission, seconds: float, part: str) -> str:
    """Return the batch script of a part with that wall time. `part` is the shell's expression for its name."""
    directives = "".join(f"#SBATCH {directive}\n" for directive in submission.directives)
    return f"""\
#!/bin/sh
{HEADER}
#SBATCH --job-name={submission.name}
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem={submission.mebibytes}M
#SBATCH --time={math.ceil(seconds / minute)}
#SBATCH --requeue
#SBATCH --open-mode=append
{directives}
part={part}
sh run.sh "$part"
status=$?
if [ $status -eq 0 ]; then exit 0; fi

if [ $status -ne {AGAIN} ]; then
    date >>"logs/$part.failures" || exit 1
    if [ "$(wc -l <"logs/$part.failures")" -gt {submission.retries} ]; then exit 1; fi
fi
# Slurm waits two minutes before it starts the job again, in which a shared file system catches up.
scontrol requeue "$SLURM_JOB_ID"
exit 1
"""


def _submit_script(submission: Submission) -> str:
    return f"""\
#!/bin/sh
{HEADER}
set -e
cd {shlex.quote(str(submission.folder))}
queued=$(squeue --noheader --name={submission.name})
if [ -n "$queued" ]; then
    echo "This search is in the queue already. Wait for it, or remove it with: scancel --name={submission.name}" >&2
    exit 1
fi
rm -f logs/*.failures

# Slurm limits the size of an array, so the jobs may take several. Each is given the number of its first job.
count={submission.count}
largest=$(scontrol show config | sed -n 's/^MaxArraySize *= *//p')
first=1
arrays=
while [ $first -le $count ]; do
    size=$((count - first + 1))
    if [ "$size" -gt "$largest" ]; then size=$largest; fi
    array=$(sbatch --parsable --array=0-$((size - 1)) --output=logs/slurm-%A_%a.out job.sbatch $first)
    arrays=$arrays:${{array%%;*}}
    first=$((first + size))
done

# The merge runs even if a job has failed for good, and then names that job.
merge=$(sbatch --parsable --dependency="afterany$arrays" --output=logs/slurm-%j.out merge.sbatch)
echo "Submitted $count jobs as {submission.name}. Their merge is job $merge."
"""
