import logging
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import psutil
import pytest

import sample_tasks
from loopback_cluster import two_workers
from nn2.engine.schedule import cluster, resources
from nn2.engine.schedule.flow import taking_turns
from nn2.engine.schedule.runner import Failure, Runner
from nn2.errors import NN2Error, StoreError

TESTS = str(Path(sample_tasks.__file__).parent)
PATIENCE_S = 120


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        two_workers(tmp_path_factory.mktemp("dask")) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["inline", "local", "dask"])
def runner(request):
    scheduler = request.getfixturevalue("client").scheduler.address if request.param == "dask" else None
    with Runner(1 if request.param == "inline" else 2, scheduler) as runner:
        yield runner


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_results_are_identical_and_in_order(runner, caplog):
    expected = [sample_tasks.solve(seed) for seed in range(7)]
    caplog.clear()
    with caplog.at_level(logging.INFO, "nn2"):
        assert runner.map("solve", sample_tasks.solve, [(seed,) for seed in range(7)]) == expected
    assert sorted(r.getMessage() for r in caplog.records if r.name == "nn2.sample") == [f"solved {n}" for n in range(7)]
    assert runner.timings["solve"].tasks == 7
    assert runner.map("threads", sample_tasks.blas_threads, [()]) == [{1}]
    assert runner.map("nothing", sample_tasks.solve, []) == []


def test_a_failed_task_does_not_stop_the_others(runner, caplog):
    with caplog.at_level(logging.INFO, "nn2"):
        results = runner.map("fail", sample_tasks.fail, [("input",), ("fit",), ("bug",), ("fine",)])
    assert results == [
        Failure("no stars", "input"),
        Failure("too few stamps", "fit"),
        Failure("ZeroDivisionError: oops", "crash"),
        "fine",
    ]
    assert "Traceback" in caplog.text


def test_a_full_disk_stops_the_run(runner):
    with pytest.raises(StoreError, match="disk is full"):
        runner.map("fail", sample_tasks.fail, [("fine",), ("store",), ("fine",)])


def test_a_killed_local_worker_is_replaced(tmp_path):
    with Runner(2) as runner:
        results = runner.map("die", sample_tasks.die, [(tmp_path / "once", 0), (None, 1), (tmp_path, 2)])
    assert (results[0], results[1].kind, results[2]) == (0, "crash", 2)


def test_a_killed_dask_worker_costs_nothing(client, tmp_path):
    markers = [tmp_path, tmp_path, tmp_path / "once", tmp_path, tmp_path]
    with Runner(scheduler=client) as runner:
        assert runner.map("die", sample_tasks.die, zip(markers, range(5), strict=True)) == list(range(5))
    assert (tmp_path / "once").exists()
    assert client.status == "running"


def test_dask_workers_must_see_the_run_folder(client, tmp_path):
    with pytest.raises(NN2Error, match="shared storage"):
        Runner(scheduler=client, shared=tmp_path / "elsewhere")


def test_a_lost_connection_is_a_clear_error(client):
    with type(client)(client.scheduler.address, set_as_default=False) as other, Runner(scheduler=other) as runner:
        other.close()
        with pytest.raises(NN2Error, match="scheduler was lost"):
            runner.map("fail", sample_tasks.fail, [("fine",)])


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(NN2Error, match="no dask scheduler answers"):
            Runner(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_workers_cpu_time_counts_as_the_parents():
    def children_cpu_s():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = children_cpu_s()
    with Runner(2) as runner:
        runner.map("burn", sample_tasks.burn, [(0.2,), (0.2,)])
    assert children_cpu_s() - before >= runner.timings["burn"].cpu_s >= 0.4


@pytest.mark.parametrize("how", ["ctrl-c", "sigkill"])
def test_no_process_outlives_a_stopped_script(tmp_path, how):
    script = tmp_path / "without_main_guard.py"
    script.write_text(f"""
import signal, sys
from functools import partial
from pathlib import Path
sys.path.insert(0, {TESTS!r})
import sample_tasks
from nn2.engine.schedule.runner import Runner
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with Runner(2) as runner:
        tiles = [partial(runner.map, "linger", sample_tasks.linger, [(Path(name),)]) for name in "abcd"]
        runner.flow("tiles", {{"linger": 1}}, tiles, [1] * 4)
except KeyboardInterrupt:
    sys.exit(130)
""")
    with subprocess.Popen([sys.executable, script], cwd=tmp_path, stderr=subprocess.PIPE, process_group=0) as parent:
        wait_until(lambda: (tmp_path / "a").exists() and (tmp_path / "b").exists())
        family = psutil.Process(parent.pid).children(recursive=True)
        if how == "ctrl-c":
            os.killpg(parent.pid, signal.SIGINT)
            assert parent.communicate(timeout=PATIENCE_S)[1] == b""
            assert parent.returncode == 130
        else:
            parent.kill()
        wait_until(lambda: all(is_gone(process) for process in family))
    assert len(family) >= 2


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000", "memory.max": "9000"}),
        ("4:memory:/job\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_tightest_control_group_limits_memory(tmp_path, membership, limits):
    for name, content in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert resources.usable_memory(tmp_path, tmp_path / "membership") == 5000


@pytest.mark.parametrize(("cores", "gigabytes", "jobs"), [(8, 100, 8), (8, 5, 3), (8, 0.5, 1)])
def test_default_jobs_follow_cores_and_memory(monkeypatch, cores, gigabytes, jobs):
    monkeypatch.setattr(resources, "usable_cores", lambda: cores)
    monkeypatch.setattr(resources, "usable_memory", lambda: int(gigabytes * 1e9))
    assert resources.default_jobs() == jobs


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/job", {"job/cpu.max": "250000 100000"}, 3),
        ("0::/job", {"job/cpu.max": "max 100000", "cpu.max": "100000 100000"}, 1),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "100000"}, 2),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_the_cores_follow_a_control_groups_quota(tmp_path, monkeypatch, line, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name, text in (files | {"membership": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert resources.usable_cores(tmp_path, tmp_path / "membership") == cores


def test_all_workers_start_with_the_modules_loaded():
    with Runner(2, preload=["colorsys"]) as runner:
        assert runner.map("both", sample_tasks.has_loaded, [("colorsys",), ("wave",)]) == [True, False]


def test_workers_return_after_their_nursery_is_killed():
    with Runner(2) as runner:
        (nursery,) = set(runner.map("parent", os.getppid, [(), ()]))
        family = psutil.Process(nursery).children()
        os.kill(nursery, signal.SIGKILL)
        wait_until(lambda: all(is_gone(process) for process in family))
        (another,) = set(runner.map("parent", os.getppid, [(), (), ()]))
    assert another != nursery


def test_a_stage_after_an_error_gets_its_own_results():
    with Runner(2) as runner:
        with pytest.raises(StoreError):
            runner.map("fail", sample_tasks.fail, [("store",), ("left over",)])
        assert runner.map("again", sample_tasks.fail, [("a",), ("b",), ("c",)]) == ["a", "b", "c"]


def test_what_cannot_be_pickled_is_an_error_and_blocks_nothing():
    with Runner(2) as runner:
        with pytest.raises(TypeError, match="pickle"):
            runner.map("argument", sample_tasks.fail, [("fine",), (threading.Lock(),)])
        (failure,) = runner.map("result", sample_tasks.make_a_lock, [()])
        assert "cannot be passed" in failure.message
        assert runner.map("again", sample_tasks.fail, [("a",), ("b",)]) == ["a", "b"]


def test_workers_end_while_a_fork_of_the_script_lives():
    script = """
import os
from nn2.engine.schedule.runner import Runner
with Runner(2) as runner:
    runner.map("start", os.getpid, [()])
    until_the_end, held = os.pipe()
    if not os.fork():
        os.close(held)
        os.read(until_the_end, 1)
        os._exit(0)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=PATIENCE_S, check=False).returncode == 0


def test_a_default_timeout_for_sockets_does_not_reach_the_workers():
    socket.setdefaulttimeout(0.01)
    try:
        with Runner(2) as runner:
            assert runner.map("burn", sample_tasks.burn, [(0.1,)] * 3) == [None] * 3
    finally:
        socket.setdefaulttimeout(None)


def test_a_lone_task_gets_the_cores_of_the_idle_workers(runner, request):
    spare = 2 if request.node.callspec.params["runner"] == "local" else 1
    assert runner.map("Alone", sample_tasks.threads_that_meet, [(spare,)]) == [(spare, list(range(spare)))]
    assert runner.map("Together", sample_tasks.threads_that_meet, [(1,), (1,)]) == [(1, [0])] * 2


@pytest.mark.parametrize("runner", ["local", "dask"], indirect=True)
def test_a_tile_goes_on_to_its_next_stage_while_another_is_still_in_the_first(runner, tmp_path):
    def slow():
        return runner.map("first", sample_tasks.await_file, [(tmp_path / "second",)])

    def quick():
        runner.map("first", sample_tasks.fail, [("fine",)])
        return runner.map("second", Path.touch, [(tmp_path / "second",)])

    assert runner.flow("both", {"first": 1, "second": 1}, [quick, slow], [1, 2]) == [[None], [True]]


def test_an_error_on_one_tile_stops_the_others_and_leaves_the_workers_usable(runner):
    def failing():
        runner.map("first", sample_tasks.fail, [("store",)])

    def endless():
        while True:
            runner.map("first", sample_tasks.fail, [("fine",)])

    with pytest.raises(StoreError, match="disk is full"):
        runner.flow("both", {"first": 1}, [failing, endless], [2, 1])
    wait_until(lambda: not any(thread.name.startswith("nn2 tile") for thread in threading.enumerate()))
    assert runner.map("again", sample_tasks.fail, [("a",), ("b",)]) == ["a", "b"]


@pytest.mark.parametrize("runner", ["local", "dask"], indirect=True)
def test_an_error_on_one_tile_drops_the_waiting_tasks_of_the_others(runner, tmp_path):
    def looks_until_one_has_started():
        while not any(tmp_path.iterdir()):
            time.sleep(0.01)
            yield "none"

    def failing():
        list(taking_turns(looks_until_one_has_started()))
        raise StoreError("the disk is full")

    def busy():
        runner.map("first", sample_tasks.touch_and_rest, [(tmp_path / str(n),) for n in range(40)])

    with pytest.raises(StoreError):
        runner.flow("both", {"first": 1}, [busy, failing], [2, 1])
    runner.map("later", time.sleep, [(1,), (1,)])
    assert len(list(tmp_path.iterdir())) <= 2


def test_the_stages_of_all_tiles_show_as_one_that_follows_their_costs():
    progress, shown = mock.Mock(), []
    with Runner(1, progress=progress) as runner:

        def tile(stages):
            for stage in stages:
                runner.map(stage, sample_tasks.fail, [("fine",)] * 2)
                shown.append(progress.advance.call_count)

        runner.flow(
            "tiles", {"first": 1, "second": 3}, [lambda: tile(["first", "second"]), lambda: tile(["second"])], [1, 1]
        )
    assert progress.start.call_args_list == [mock.call("tiles", 100)]
    assert shown == [12, 50, 99] and progress.advance.call_count == 100
