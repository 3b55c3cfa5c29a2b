"""One writer for each file, and what a write leaves on the disk."""

import contextlib
import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import pytest

import cqtraj as cq
from cqtraj._cli.main import main
from cqtraj._results import atomic, claim
from cqtraj._results.atomic import claim_file
from support import TESTS

PULSE = 0.1

#: A run that never ends. It may have a pool of forked workers, and may pretend to be on a machine with its own locks.
ENDLESS = f"""
import fcntl, multiprocessing, socket, sys, cqtraj as cq
from concurrent.futures import ProcessPoolExecutor
cq._results.claim._HEARTBEAT = {PULSE}
if "elsewhere" in sys.argv:
    socket.gethostname, fcntl.flock = lambda: "node17", lambda *_: None
pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork")) if "pool" in sys.argv else None
model = cq.Model(variables=["x"], channels=[cq.Jump(1, 3, {{"x": 1}})])
start = cq.State([1], {{"x": 0}})
cq.simulate(model, start, [0, 1], ntraj=1e15, seed=1, threads=1, checkpoint=sys.argv[1], executor=pool)
"""


def run(**options):
    model = cq.Model(variables=["x"], channels=[cq.Jump(1, 3, {"x": 1})])
    return cq.simulate(model, cq.State([1], {"x": 0}), [0, 1], **{"ntraj": 10, "seed": 1, **options})


def extend(path):
    return run(ntraj=1e15, timeout=0.01, checkpoint=path)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_HEARTBEAT", PULSE)
    # Enough for a busy machine.
    monkeypatch.setattr(claim, "_MISSED", 20)
    return tmp_path / "run.h5"


@contextlib.contextmanager
def endless_run(path, *kinds):
    command = [sys.executable, "-c", ENDLESS, path, *kinds]
    with subprocess.Popen(command, start_new_session=True, stderr=PIPE, text=True) as process:
        try:
            while not path.exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def refuse_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize("kind", ["here", "pool", "elsewhere", "no locks"])
def test_a_file_is_refused_while_its_run_lives_and_no_longer(kind, path, monkeypatch):
    if kind == "no locks":
        monkeypatch.setattr(fcntl, "flock", refuse_locks)
    link = path.with_name("link.h5")
    link.symlink_to(path)
    with endless_run(path, kind) as first:
        unfinished = path.with_name(".run.h5.partial-0123abcd")
        unfinished.touch()
        for write in (lambda: extend(path), lambda: extend(link), lambda: run().save(path)):
            with pytest.raises(cq.InputError, match=rf"in use by another run \(process {first.pid} on "):
                write()
        assert unfinished.exists()
        assert first.poll() is None
        first.kill()
        first.wait()
        saved = cq.load(path).ntraj
        assert extend(path).ntraj >= saved > 10
    assert sorted(item.name for item in path.parent.iterdir()) == ["link.h5", "run.h5"]


def test_a_run_that_was_taken_for_dead_overwrites_nothing(path):
    with endless_run(path, "elsewhere") as first:
        first.send_signal(signal.SIGSTOP)
        path.unlink()
        run(seed=2, checkpoint=path)
        first.send_signal(signal.SIGCONT)
        # It saves as it ends, which needs something new to save.
        time.sleep(0.5)
        first.terminate()
        assert "another run has taken it over" in first.communicate(timeout=60)[1]
    assert cq.load(path).seed == 2


def test_a_slow_last_save_outlives_a_kill_and_keeps_the_claim(path):
    code = """
        import os, signal, sys
        from results import test_writers
        from pathlib import Path
        from cqtraj import Result
        from cqtraj._run import checkpoint
        def kill_and_save(*arguments, save=Result.save):
            os.killpg(leader, signal.SIGKILL)
            sys.stdin.read()
            save(*arguments)
        result, leader, Result.save = test_writers.run(), os.getpid(), kill_and_save
        file = checkpoint.Checkpoint(Path(sys.argv[1]))
        file.resume(result._job, 1, 0, 99)
        file.write_despite_a_kill(result)
    """
    command, pipes = [sys.executable, "-c", textwrap.dedent(code), path], {"stdin": PIPE, "stdout": PIPE}
    with subprocess.Popen(command, cwd=TESTS, start_new_session=True, **pipes) as process:
        assert process.wait(60) == -signal.SIGKILL
        with pytest.raises(cq.InputError, match="in use"):
            extend(path)
        process.communicate()
    assert (cq.load(path).ntraj, list(path.parent.iterdir())) == (10, [path])


@contextlib.contextmanager
def held_by_another_thread(path):
    with ThreadPoolExecutor(1) as other, contextlib.ExitStack() as stack:
        stack.callback(other.submit(claim_file, path).result().release)
        yield


def test_no_command_forces_its_way_in(path, capsys):
    main(["example", "spin-flip"])
    toml, part = path.with_name("run.toml"), path.with_name("part.h5")
    toml.write_text(capsys.readouterr().out)
    run().save(part)
    with held_by_another_thread(path):
        for command in (["run", toml, "--force"], ["merge", part, "--force"], ["export", part]):
            assert main([*map(str, command), "-o", str(path)]) == 1
            assert "in use by another run" in capsys.readouterr().err
    assert not path.exists()


def test_a_finished_run_is_read_without_a_claim(path):
    run(checkpoint=path)
    with held_by_another_thread(path):
        assert run(checkpoint=path).ntraj == 10


def test_a_refused_or_failed_run_lets_go(path):
    run(checkpoint=path)
    with pytest.raises(cq.InputError, match="different run"):
        run(checkpoint=path, seed=2)
    assert list(path.parent.iterdir()) == [path]


def test_plain_saves_do_not_refuse_each_other(path):
    """Every rank of an MPI program may save the same result."""
    result = run()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(result.save, [path] * 12))
    assert (cq.load(path).ntraj, list(path.parent.iterdir())) == (10, [path])


@pytest.mark.parametrize("stem", ["x" * 251, "量" * 80, "é" * 60], ids=["ascii", "wide", "accents"])
def test_long_file_names(stem, tmp_path):
    one, other = tmp_path / f"{stem}1.h5", tmp_path / f"{stem}2.h5"
    with held_by_another_thread(other):
        run(checkpoint=one)
    assert run(ntraj=20, checkpoint=one).ntraj == cq.load(one).ntraj == 20
    assert list(tmp_path.iterdir()) == [one]


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP])
def test_a_file_is_replaced_and_stays_private_where_modes_cannot_change(code, path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    run().save(path)
    path.chmod(0o600)
    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(os, "fchmod", refuse)
    run(ntraj=30, checkpoint=path)
    assert (cq.load(path).ntraj, stat.S_IMODE(path.stat().st_mode)) == (30, 0o600)


def test_a_name_that_is_too_long_fails_before_the_run(tmp_path):
    with pytest.raises(OSError, match=r"cannot write .*too long"):
        run(ntraj=1e15, checkpoint=tmp_path / ("x" * 300))


@pytest.mark.parametrize("failure", [None, errno.EINVAL, errno.EIO])
def test_the_folder_is_synced_after_the_rename(failure, path, monkeypatch):
    seen, sync, result = [], os.fsync, run()

    def watch(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        seen.append((is_folder, path.exists()))
        if is_folder and failure:
            raise OSError(failure, os.strerror(failure))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watch)
    with pytest.raises(OSError, match="cannot write") if failure == errno.EIO else contextlib.nullcontext():
        result.save(path)
    assert seen == [(False, False), (True, True)]


@pytest.mark.parametrize("failure", [None, errno.ENOTSUP, errno.EIO])
def test_a_save_reaches_the_drive_on_macos(failure, path, monkeypatch):
    calls, result = [], run()

    def control(descriptor, command):
        calls.append(command)
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    with pytest.raises(OSError, match="cannot write") if failure == errno.EIO else contextlib.nullcontext():
        result.save(path)
    assert calls == {None: [51, 51], errno.ENOTSUP: [51, "fsync"] * 2, errno.EIO: [51]}[failure]


def test_a_write_protected_file_stays_and_is_still_read(path):
    run(checkpoint=path)
    path.chmod(0o444)
    before = path.read_bytes()
    for write in (lambda: run(seed=2).save(path), lambda: extend(path)):
        with pytest.raises(PermissionError, match="write-protected"):
            write()
    assert run(checkpoint=path).ntraj == 10
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_save_clears_what_a_killed_one_left_but_not_the_file_of_one_under_way(path):
    code = """
        import os, sys
        from pathlib import Path
        from cqtraj._results.atomic import write_atomically
        os.fsync = lambda _: print(flush=True) or sys.stdin.read()
        write_atomically(Path(sys.argv[1]), b"data")
    """
    with subprocess.Popen([sys.executable, "-c", textwrap.dedent(code), path], stdin=PIPE, stdout=PIPE) as writer:
        writer.stdout.readline()
        run().save(path)
        assert len(list(path.parent.iterdir())) == 2
        writer.kill()
    run().save(path)
    assert list(path.parent.iterdir()) == [path]


def test_the_leftover_of_another_machine_is_cleared_once_it_is_old(path):
    leftover = path.with_name(".run.h5.partial-0123abcd-4194305-000000")
    leftover.touch()
    run().save(path)
    assert leftover.exists()
    os.utime(leftover, (0, time.time() - 2 * atomic._ABANDONED_AFTER))
    run().save(path)
    assert list(path.parent.iterdir()) == [path]
