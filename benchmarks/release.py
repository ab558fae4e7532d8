"""Release 0.1.0 as a peer, installed from its commit, and a probe that times either release's engine."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

COMMIT = "e91f69a"
ROOT = Path(__file__).parents[1]


def install(folder):
    """Returns the folder from which it is imported."""
    archive = subprocess.run(["git", "archive", COMMIT, "cwslide"], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def run(where, *arguments):
    """The JSON that a command prints, with cwslide imported from `where`."""
    environment = os.environ | {"PYTHONPATH": str(where), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)], env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def probe(where, config, stages, seconds):
    """See benchmarks/probe.py."""
    return run(where, ROOT / "benchmarks" / "probe.py", json.dumps([config, stages, seconds]))
