"""Runs the tests that are marked `parallel` on ranks that live on from one test to the next.

Left alone, mpi-pytest starts new ranks for each test, and importing Firedrake takes them longer
than most tests do. The ranks run this file as a script. They read the name of a test from their
input, and print `PASSED` after it. If it fails on any rank, they all end.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress

import pytest

PASSED = "The ranks wait for the next test."


class Ranks:
    """An MPI job that runs tests."""

    def __init__(self, size, folder):
        self.size = size
        self._job = subprocess.Popen(
            ["mpiexec", "-n", str(size), sys.executable, __file__], cwd=folder, text=True,
            env=os.environ | {"_PYTEST_MPI_CHILD_PROCESS": "1"}, errors="replace",
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    def passes(self, name):
        print(name, file=self._job.stdin, flush=True)
        for line in self._job.stdout:
            if PASSED in line:
                return True
            print(line, end="")
        return False

    def close(self):
        """Let the ranks finish, or end them if they hang. Returns the job's exit status."""
        with suppress(subprocess.TimeoutExpired):
            print(self._job.communicate(timeout=30)[0], end="")
        self._job.terminate()
        return self._job.wait()


def size_of(test):
    """mpi-pytest marks each test `parallel[n]`, with its number of ranks."""
    sizes = (mark.name.removeprefix("parallel[").removesuffix("]") for mark in test.iter_markers())
    return next(int(size) for size in sizes if size.isdecimal())


class Launcher:
    """The plugin of a serial pytest. It keeps one job at a time, to spare memory."""

    ranks = None

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        """Tests of one size share a job. They come last, and so find most forms compiled."""
        items.sort(key=size_of)

    @pytest.hookimpl(tryfirst=True)
    def pytest_pyfunc_call(self, pyfuncitem):
        if (size := size_of(pyfuncitem)) == 1:
            return None
        ranks, self.ranks = self.ranks or Ranks(size, pyfuncitem.config.rootpath), None
        try:
            if not ranks.passes(pyfuncitem.nodeid):
                pytest.fail(f"It failed on {size} ranks. See their output.", pytrace=False)
        except BaseException:
            ranks.close()
            raise
        self.ranks = ranks
        return True

    @pytest.hookimpl(trylast=True)
    def pytest_runtest_teardown(self, nextitem):
        if self.ranks and (nextitem is None or size_of(nextitem) != self.ranks.size):
            ranks, self.ranks = self.ranks, None
            assert ranks.close() == 0, "The ranks passed their tests, but did not end well."


class Rank:
    """The plugin of a rank."""

    def __init__(self, comm):
        self.comm = comm

    def pytest_runtest_logreport(self, report):
        """The other ranks may wait for this one, so a failure must end them."""
        if report.failed:
            print(f"\nOn rank {self.comm.rank}:\n{report.longreprtext}", flush=True)
            self.comm.Abort(1)

    def next_test(self):
        name = sys.stdin.readline().strip() if self.comm.rank == 0 else None
        # A blocking call would keep a core busy.
        arrival = self.comm.Ibarrier()
        while not arrival.Test():
            time.sleep(0.02)
        return self.comm.bcast(name)

    def serve(self):
        while name := self.next_test():
            if pytest.main(["--capture=no", "--quiet", "--no-summary", name], plugins=[self]):
                self.comm.Abort(1)
            self.comm.barrier()
            if self.comm.rank == 0:
                print(PASSED, flush=True)


if __name__ == "__main__":
    from firedrake import COMM_WORLD

    Rank(COMM_WORLD).serve()
