"""Processes that are started again whenever they end, as under a supervisor."""

import resource
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

from tests.support.commands import PATIENCE

_LIFETIME = 3600

_MAIN = f"import signal; signal.alarm({_LIFETIME}); from sparmatch.cli import main; main()"
_DISK_ERRORS = "disk I/O error", "disk is full"


def blames_disk(text):
    return any(words in text for words in _DISK_ERRORS)


class Node:
    """One `sparmatch` command. `consume` is given the output of each of its lives.

    Its log goes through a pipe, which a limit on the size of files leaves alone.
    """

    def __init__(self, name, arguments, environment, folder, history, consume=None):
        self.name = name
        self.folder = folder
        self.failed_writes = 0
        # Without -B, Python would leave half-written bytecode behind when the disk is full.
        self._command = [sys.executable, "-Bc", _MAIN, *map(str, arguments)]
        self._environment = environment
        self._history = history
        self._consume = consume or (lambda output: output.read())
        self._closing = False
        self._lock = threading.Lock()
        self._spawn()
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)
        self._supervisor.start()

    def _spawn(self):
        self._killed = False
        self._child = subprocess.Popen(
            self._command,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )

    def _supervise(self):
        while True:
            with self._child as child:
                reader = threading.Thread(target=self._consume, args=(child.stdout,), daemon=True)
                reader.start()
                log = self._read_log(child.stderr)
                reader.join()
            # A command may give up on a full disk. A server that has started must ride it out.
            gave_up = blames_disk(log[-500:]) and "listening on" not in log
            if "Traceback" in log or not (self._killed or gave_up):
                self._history.incidents.append(f"{self.name} ({child.returncode}): {log[-6000:]}")
            with self._lock:
                if self._closing:
                    return
                self._spawn()

    def _read_log(self, errors):
        lines = []
        with (self.folder.parent / f"{self.name}.log").open("ab", buffering=0) as copy:
            for line in errors:
                copy.write(line)
                lines.append(line.decode(errors="replace"))
                self.failed_writes += blames_disk(lines[-1])
        return "".join(lines)

    def kill(self):
        with self._lock:
            self._killed = True
            self._child.send_signal(signal.SIGKILL)

    @contextmanager
    def disk_full(self, room):
        """Writes past this fraction of its write-ahead log fail, so some are torn in the middle."""
        size = max((path.stat().st_size for path in self.folder.glob("*-wal")), default=0)
        child = self._child
        _limit_files(child, int(room * size))
        try:
            yield
        finally:
            _limit_files(child, None)

    def close(self):
        self._closing = True
        self.kill()
        self._supervisor.join(PATIENCE)


def _limit_files(child, size):
    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    if child.poll() is None:
        with suppress(ProcessLookupError):
            resource.prlimit(
                child.pid, resource.RLIMIT_FSIZE, (most if size is None else size, most)
            )
