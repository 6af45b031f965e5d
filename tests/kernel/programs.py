"""The programs that run in the guest. Starting Python is slow there, so pqm's own are forked."""

import contextlib
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile

import controller.cli
import controller.service  # once, before the forks
import router_agent.cli
import router_agent.startup
from sim.lab.namespace import Namespace
from sim.supervisor import Supervisor

MAINS = {"controller": controller.cli.main, "router_agent": router_agent.cli.main}


class Fork(multiprocessing.get_context("fork").Process):
    """What a supervisor uses of a `Popen`."""

    stdout = None

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        if self.is_alive():
            raise subprocess.TimeoutExpired(self.name, timeout)


class ForkingSupervisor(Supervisor):
    def spawn(self, name, command, *, piped=False):
        module, *arguments = command[command.index("-m") + 1 :]
        reading, writing = os.pipe()

        def run():
            log = os.open(self.log(name), os.O_WRONLY | os.O_APPEND)
            os.dup2(writing if piped else log, 1)
            os.dup2(log, 2)
            sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
            logging.root.handlers.clear()  # pytest's
            pid = command[2] if command[0] == "mnexec" else os.getpid()
            with Namespace(name, pid).entered():
                sys.exit(MAINS[module](list(map(str, arguments))))

        self.log(name).touch()
        child = self.children[name] = Fork(target=run, name=name)
        child.start()
        os.close(writing)
        child.stdout = self.stack.enter_context(os.fdopen(reading, "rb"))
        return child


@contextlib.contextmanager
def open_vswitch(entered=contextlib.nullcontext):
    """Its two daemons, which `ovs-vsctl` finds by the environment. One must write to /tmp."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        os.environ.update(OVS_RUNDIR=folder, OVS_DBDIR=folder, OVS_LOGDIR=folder)
        stack.callback(os.environ.pop, "OVS_RUNDIR")
        subprocess.run(["ovsdb-tool", "create"], check=True)
        server = "mount -t tmpfs tmp /tmp && exec ovsdb-server --remote=punix:db.sock -vconsole:err"
        for daemon in (
            ["unshare", "--mount", "sh", "-c", server],
            ["ovs-vswitchd", "-vconsole:err"],
        ):
            with entered():
                process = stack.enter_context(subprocess.Popen(daemon))
            stack.callback(process.terminate)
            subprocess.run(
                ["ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init"], check=True
            )
        yield
