"""Cores, clusters and checkpoints change the time that a search takes, and nothing else."""

import os
import signal
import socket

import pytest
from distributed import Client, LocalCluster

import nncodegen
from nncodegen.model import Controller, InputError
from nncodegen.prove.lyapunov.levels import mpc_levels
from nncodegen.readers import read_network, read_problem
from nncodegen.verify.query import Budget
from nncodegen.verify.search import checkpoint, computing, examining, frontier, state, workers
from nncodegen.verify.search.maps import ControlLaw
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.queries import error_objective
from nncodegen.verify.search.tree import Goal, maximise_with_proof


@pytest.fixture(scope="module", autouse=True)
def small_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state, "BATCH", 32)
        yield


@pytest.fixture(scope="module")
def files(examples):
    return examples / "oscillator_b.toml", examples / "oscillator_b.onnx"


def counting(patch):
    """A list that gets the number of cells of each task that this process examines."""
    counts, call = [], examining.Examiner.__call__
    patch.setattr(
        examining.Examiner, "__call__", lambda self, task: counts.append(len(task.cells)) or call(self, task)
    )
    return counts


@pytest.fixture(scope="module")
def undisturbed(files, small_batches):
    """The certificate from one core with no interruption, and the cells that it took."""
    with pytest.MonkeyPatch.context() as patch, computing(jobs=1):
        counts = counting(patch)
        return nncodegen.certify(*files), sum(counts)


@pytest.fixture(scope="module")
def search(files):
    problem = read_problem(files[0])
    levels = mpc_levels(problem)

    def run(budget=None, network=None):
        law = ControlLaw(Controller(problem, network or read_network(files[1])))
        objective = error_objective(law, optimal_plan(levels.cost), problem.horizon * problem.inputs, "inf")
        found, tree = maximise_with_proof(objective, levels.whole, Goal(0.01), budget or Budget())
        return found.nodes, found.lower.max(), found.upper.max(), list(tree.batches)

    return run


@pytest.fixture(scope="module")
def expected(search, small_batches):
    with computing(jobs=1):
        return search()


def once_past(nodes, action, step=""):
    """A listener that acts once, in the middle of a search."""
    done = []

    def listen(progress):
        if progress.nodes > nodes and step in progress.step and not done:
            done.append(True)
            action()

    return listen, done


def test_a_killed_dask_worker_changes_nothing(files, undisturbed, tmp_path):
    alone = undisturbed[0]
    options = {"dashboard_address": None, "host": "127.0.0.1", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        listen, killed = once_past(200, lambda: os.kill(victim, signal.SIGKILL), "worst-case error")
        client.get_task_stream()  # starts the recording
        with computing(dask=cluster.scheduler_address):
            shared = nncodegen.generate(*files, output=tmp_path, progress=listen).certificate
        assert killed and len(client.get_task_stream()) > 10
    assert shared.verdict == alone.verdict == "exponentially_stable"
    assert shared.model_dump(exclude={"seconds"}) == alone.model_dump(exclude={"seconds"})
    assert nncodegen.check(tmp_path).passed


def test_a_cluster_that_loses_every_worker(search, expected, monkeypatch):
    monkeypatch.setattr("nncodegen.verify.search.cluster.PATIENCE_SECONDS", 1.0)
    options = {
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "processes": False,
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        listen, lost = once_past(200, lambda: cluster.scale(0))
        with computing(dask=client):
            found = search(Budget(listener=listen))
    assert lost and found == expected


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr("nncodegen.verify.search.cluster.CONNECT_SECONDS", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # taken by this test, and not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match="dask: no scheduler answers"), computing(dask=address):
            pass


def test_worker_processes_give_the_same_bits_and_may_die(search, expected, monkeypatch):
    pool, remote = workers.Cores(2), []
    pool.wanted = 0
    pool._hire()
    run = workers._Process.run

    def run_until_killed(process, job, task):
        if len(remote) == 3:
            process.process.kill()
        remote.append(run(process, job, task))
        return remote[-1]

    monkeypatch.setattr(workers._Process, "run", run_until_killed)
    monkeypatch.setattr("nncodegen.verify.search.resources.local_workers", lambda *_: pool)
    with computing(jobs=2):
        assert search() == expected
    assert len(remote) == 3 and pool.idle.empty()


@pytest.fixture
def examined(monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_SECONDS", 0.0)
    return counting(monkeypatch)


def interrupt():
    raise KeyboardInterrupt


def test_an_interrupted_search_resumes_where_it_stopped(search, expected, examined, tmp_path):
    with computing(checkpoint=tmp_path):
        with pytest.raises(KeyboardInterrupt):
            search(Budget(listener=once_past(300, interrupt)[0]))
        assert 300 < sum(examined) < expected[0]
        assert search() == expected == search()
    assert sum(examined) == expected[0]


def test_an_interrupt_amid_an_update_loses_no_cell(search, expected, examined, tmp_path, monkeypatch):
    add = frontier.Frontier.add
    with computing(checkpoint=tmp_path):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(checkpoint, "INTERVAL_SECONDS", 0.0)
            patch.setattr(
                frontier.Frontier,
                "add",
                lambda self, *rest: interrupt() if self.count > 10 else add(self, *rest),
            )
            search()
        assert list(tmp_path.iterdir()) and search() == expected


def test_a_checkpoint_of_another_network_or_a_damaged_one_is_not_used(search, files, examined, tmp_path):
    network = read_network(files[1])
    first, *rest = network.layers
    other = type(network)((type(first)(first.weight * (1 + 1e-15), first.bias), *rest))
    with computing(checkpoint=tmp_path):
        expected = search()
        (saved,) = tmp_path.iterdir()
        content = bytearray(saved.read_bytes())
        content[len(content) // 2] ^= 1
        saved.write_bytes(content)
        for network in (None, other):
            examined.clear()
            found = search(network=network)
            assert sum(examined) == found[0] and (network is other or found == expected)


def test_an_interrupted_build_resumes_to_a_proof_that_checks(files, undisturbed, examined, tmp_path):
    with computing(checkpoint=tmp_path / "saved"):
        with pytest.raises(KeyboardInterrupt):
            nncodegen.generate(
                *files, output=tmp_path / "out", progress=once_past(600, interrupt, "worst-case")[0]
            )
        before = sum(examined)
        assert not (tmp_path / "out").exists()
        assert nncodegen.generate(*files, output=tmp_path / "out").ok
    assert before > 600 and sum(examined) == undisturbed[1]
    assert nncodegen.check(tmp_path / "out").passed


def test_open_cells_stay_within_their_memory(search, monkeypatch):
    peaks, push = [], frontier.Frontier.push
    monkeypatch.setattr(
        frontier.Frontier, "push", lambda self, *rest: (push(self, *rest), peaks.append(self.nbytes))
    )
    monkeypatch.setattr(state, "BATCH", 16)
    monkeypatch.setattr(workers.local_workers(1, os.getpid()), "window", 1)
    free, unlimited = search(), max(peaks)
    peaks.clear()
    monkeypatch.setattr(frontier, "MOST_BYTES", unlimited / 10)
    crowded = search()
    assert max(peaks) < 0.7 * unlimited
    assert crowded[1] <= free[2] and free[1] <= crowded[2] <= 1.0101 * crowded[1]


@pytest.mark.parametrize(
    "options", [{"jobs": 0}, {"jobs": 1.5}, {"checkpoint": __file__}, {"dask": "no port"}]
)
def test_bad_resources(options):
    with pytest.raises(InputError, match=next(iter(options))), computing(**options):
        pass
