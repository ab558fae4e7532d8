"""A real HTCondor or Slurm on this machine, for the length of a test.

Each pool lives in namespaces of its own. Its network has only loopback, its processes all end with it, and it runs as
an ordinary user even if the tests run as root. The programs are found on PATH.
"""

import os
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.helpers import wait_until

SLOTS = 2  # jobs at once
NAMESPACES = ["--user", "--net", "--uts", "--pid", "--mount"]
# The second address is for glibc, which resolves no name where it sees only 127.0.0.1. `cat` ends with the test.
SET_UP = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost && echo ready && cat"


class Pool:
    """Runs commands inside a pool's namespaces."""

    def __init__(self, holder, folder):
        self.folder = folder
        self.environment = dict(os.environ)
        self.started = []
        (self._first_process,) = Path(f"/proc/{holder.pid}/task/{holder.pid}/children").read_text().split()

    def start(self, command, log, cwd="/"):
        """Start a line of the shell, with its output in that log, and return its process."""
        with (self.folder / log).open("a") as file:
            process = subprocess.Popen(self._inside(command, cwd), env=self.environment, stdout=file, stderr=file)
        self.started.append(process)
        return process

    def run(self, command, check=True):
        """Run a line of the shell, and return what it printed."""
        done = subprocess.run(self._inside(command, "/"), env=self.environment, capture_output=True, text=True)
        assert not check or done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
        return done.stdout + done.stderr

    def _inside(self, command, cwd):
        enter = ["nsenter", "--target", self._first_process, *NAMESPACES, "--preserve-credentials"]
        return [*enter, "sh", "-c", f"cd {shlex.quote(str(cwd))} && {command}"]


@contextmanager
def isolated(folder, *programs):
    """Yield an empty pool. The test is skipped without those programs, or where namespaces are forbidden."""
    for program in (*programs, "unshare", "nsenter", "ip"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH")
    folder.mkdir()
    as_user = [f"--map-user={os.getuid() or 1}", f"--map-group={os.getgid() or 1}", "--keep-caps"]
    command = ["unshare", *NAMESPACES, *as_user, "--fork", "--kill-child", "--mount-proc", "sh", "-c", SET_UP]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        if holder.stdout.readline() != "ready\n":
            pytest.skip("this system allows no user namespaces")
        pool = Pool(holder, folder)
        try:
            assert [line.split()[0] for line in pool.run("ip -brief link show up").splitlines()] == ["lo"]
            yield pool
        finally:
            holder.stdin.close()
            for process in pool.started:
                process.wait()


SLURM = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
PropagateResourceLimits=NONE
# Smaller than a test's array, and quick to start a job again.
MaxArraySize=5
AuthInfo=cred_expire=5
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs={slots} RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


@contextmanager
def slurm(folder):
    """Yield a Slurm of one node."""
    with isolated(folder, "slurmctld", "slurmd", "sbatch") as pool:
        settings = SLURM.format(folder=folder, user=pool.run("id -un").strip(), slots=SLOTS)
        (folder / "slurm.conf").write_text(settings)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        pool.environment["SLURM_CONF"] = str(folder / "slurm.conf")
        pool.start("slurmctld -D", "slurmctld.log")
        pool.start("slurmd -D -N localhost", "slurmd.log")
        wait_until(lambda: "idle\n" in pool.run("sleep 1; sinfo --noheader --format=%T", check=False), 60)
        yield pool


HTCONDOR = """
RELEASE_DIR = {release}
LIBEXEC = $(RELEASE_DIR)/libexec/condor
LOCAL_DIR = {folder}
LOG = $(LOCAL_DIR)/log
LOCK = $(LOG)
RUN = $(LOG)
SPOOL = $(LOCAL_DIR)/spool
EXECUTE = $(LOCAL_DIR)/execute
LOCAL_CONFIG_DIR =
DAEMON_LIST = MASTER COLLECTOR NEGOTIATOR SCHEDD STARTD
CONDOR_HOST = 127.0.0.1
NETWORK_INTERFACE = 127.0.0.1
BIND_ALL_INTERFACES = false
ENABLE_IPV6 = false
USE_SHARED_PORT = false
CONDOR_DEVELOPERS = NONE
CONDOR_DEVELOPERS_COLLECTOR = NONE
SEC_DEFAULT_AUTHENTICATION_METHODS = FS
ALLOW_READ = *
ALLOW_WRITE = *
ALLOW_DAEMON = *
ALLOW_NEGOTIATOR = *
ALLOW_ADMINISTRATOR = *
BASE_CGROUP =
ENABLE_KERNEL_TUNING = false
RUNBENCHMARKS = false
MOUNT_UNDER_SCRATCH =
NUM_CPUS = {slots}
MEMORY = 16000
# Quick to start a job, and to release one.
NEGOTIATOR_INTERVAL = 2
NEGOTIATOR_CYCLE_DELAY = 1
UPDATE_INTERVAL = 2
SCHEDD_INTERVAL = 5
PERIODIC_EXPR_INTERVAL = 2
DAGMAN_USER_LOG_SCAN_INTERVAL = 1
"""


@contextmanager
def htcondor(folder, more_settings=""):
    """Yield an HTCondor of one machine."""
    with isolated(folder, "condor_master", "condor_submit_dag") as pool:
        release = Path(shutil.which("condor_master")).resolve().parents[1]
        settings = HTCONDOR.format(folder=folder, release=release, slots=SLOTS)
        (folder / "condor_config").write_text(settings + more_settings)
        for name in ("log", "spool", "execute"):
            (folder / name).mkdir()
        pool.environment["CONDOR_CONFIG"] = str(folder / "condor_config")
        pool.start("condor_master -f", "condor_master.log")
        wait_until(lambda: "Unclaimed" in pool.run("sleep 1; condor_q && condor_status -af State", check=False), 60)
        yield pool
