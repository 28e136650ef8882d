import errno
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch
from filelock import FileLock
from scipy import stats

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, plane, records, small_budgets, values, wavy
from torchrel.inputs import Inputs, Normal
from torchrel.records import ledger
from torchrel.study.study import Study

pytestmark = small_budgets


@pytest.fixture
def journal(tmp_path):
    """The journal of a study with two told points and one pending."""
    with Study(PLANE_INPUTS, directory=tmp_path / "étude 1", seed=0) as study:
        study.tell(study.ask(3)[:2], [1.5, 2.5])
    return tmp_path / "étude 1" / "journal.jsonl"


def told(directory):
    with Study.load(directory) as study:
        return study.data[1].tolist()


def test_a_study_restored_at_every_step_continues_exactly(tmp_path):
    plain = Study(PLANE_INPUTS, max_calls=16, seed=3)
    Study(PLANE_INPUTS, max_calls=16, seed=3, directory=tmp_path).close()
    while not plain.done:
        X = plain.ask()
        plain.tell(X, values(wavy, X))
        assert not Study.load(tmp_path).done
        assert torch.equal(Study.load(tmp_path).ask(), X)
        Study.load(tmp_path).tell(X, values(wavy, X))
    restored, expected = Study.load(tmp_path).result(), plain.result()
    assert (restored.pf, restored.interval) == (expected.pf, expected.interval)
    assert restored.n_calls == 16


def test_a_drawn_seed_and_changed_options_are_remembered(tmp_path):
    first = Study(PLANE_INPUTS, directory=tmp_path, max_calls=1).ask()
    Study(PLANE_INPUTS, directory=tmp_path, max_calls=2)
    Study.load(tmp_path, max_calls=3)
    later = Study.load(tmp_path).ask(10)
    seed = records(tmp_path, "options")[-1]["options"]["seed"]
    assert torch.equal(torch.cat([first, later]), Study(PLANE_INPUTS, seed=seed).ask(3))


def test_each_evaluation_is_synced_before_tell_returns(journal, monkeypatch):
    synced = []
    study = Study.load(journal.parent)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_size))
    study.tell(study.pending, 3.5)
    assert synced == [journal.stat().st_size]


def test_a_record_torn_at_any_byte_costs_only_that_record(journal, monkeypatch):
    whole, time = journal.read_bytes(), records(journal.parent, "tell")[-1]["time"]
    monkeypatch.setattr(ledger, "now", lambda: time)
    start = whole.rindex(b"\n", 0, -1) + 1
    for end in range(start, len(whole) - 1):
        journal.write_bytes(whole[:end])
        with Study.load(journal.parent) as study:
            assert len(study.pending) == 2
            study.tell(study.pending[0], 2.5)
        assert journal.read_bytes() == whole


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode()[:-1],
        lambda text: text.encode() + bytes(300),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\n\n").encode(),
    ],
    ids=["no last newline", "zeros from a power cut", "BOM", "UTF-16", "blank lines"],
)
def test_a_journal_that_was_saved_another_way_can_be_continued(journal, resave):
    journal.write_bytes(resave(journal.read_text()))
    with Study.load(journal.parent) as study:
        study.tell(study.pending, 3.5)
    assert told(journal.parent) == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "version 3.*newer torchrel"),
        ("torchrel-journal", "other", "does not begin with the header"),
        ('{"g": 1.5}', '{"g": 1,5}', "Line 5 .* not a JSON record"),
        ('{"g": 1.5}', '{"g": "1.5"}', "Line 5 .* g must be a number"),
        ('{"g": 2.5}', '{"h": 2.5}', "Line 6 .* margins"),
        ('"y": {"g": 2.5}, ', "", "Line 6 .* lacks 'y'"),
    ],
)
def test_a_journal_that_cannot_be_trusted_is_refused_untouched(journal, old, new, message):
    changed = journal.read_text().replace(old, new)
    journal.write_text(changed)
    with pytest.raises(ValueError, match=message):
        Study.load(journal.parent)
    assert journal.read_text() == changed


def test_different_inputs_are_refused_and_the_open_study_goes_on(journal):
    study = Study.load(journal.parent)
    other = Inputs({"x1": Normal(mean=0, std=1), "x2": Normal(mean=0, std=2)})
    with pytest.raises(ValueError, match=r"different inputs.*x2"):
        Study(other, directory=journal.parent)
    study.tell(study.pending, 3.5)
    assert told(journal.parent) == [1.5, 2.5, 3.5]


def test_a_path_without_a_study_is_explained(journal):
    with pytest.raises(FileNotFoundError, match="no study"):
        Study.load(journal.parent / "elsewhere")
    with pytest.raises(NotADirectoryError, match="must name a folder"):
        Study.load(journal)


def test_a_second_writer_is_refused_until_the_first_dies(journal):
    hold = "import filelock, sys; a = filelock.FileLock('lock'); a.acquire(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold], cwd=journal.parent, **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(RuntimeError, match="Another study is running"):
            Study.load(journal.parent)
        writer.kill()
    assert told(journal.parent) == [1.5, 2.5]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)


def test_without_file_locks_a_study_that_died_on_another_node_is_resumed(
    journal, no_locks, monkeypatch, caplog
):
    writer = journal.with_name("writer.json")
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "node7")
        with Study.load(journal.parent):
            left_behind = writer.read_text()
    assert not writer.exists()
    writer.write_text(left_behind)
    assert told(journal.parent) == [1.5, 2.5]
    assert "on node7, did not close it" in caplog.text


def test_without_file_locks_a_writer_on_this_node_is_respected_until_it_dies(journal, no_locks):
    with subprocess.Popen(["sleep", "600"]) as other:
        started = psutil.Process(other.pid).create_time()
        signature = {"host": socket.gethostname(), "pid": other.pid, "started": started}
        journal.with_name("writer.json").write_text(json.dumps(signature))
        try:
            with pytest.raises(RuntimeError, match="Another study is running"):
                Study.load(journal.parent)
        finally:
            other.kill()
    assert told(journal.parent) == [1.5, 2.5]


@pytest.fixture(params=[errno.EACCES, errno.EROFS])
def read_only(request, monkeypatch):
    """Permissions do not bind an administrator, so the lock's refusal is simulated."""

    def refuse(directory):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("torchrel.records.lock.acquire", refuse)


def test_a_study_in_a_read_only_folder_can_be_read_and_refuses_to_change(journal, read_only):
    journal.write_bytes(journal.read_bytes() + b'{"event": "te')
    files = {path: path.read_bytes() for path in journal.parent.iterdir()}
    with Study.load(journal.parent) as study:
        assert study.data[1].tolist() == [1.5, 2.5] and study.result().n_calls == 2
        changes = [
            study.ask,
            lambda: study.tell(study.pending, 3.5),
            lambda: Study.load(journal.parent, max_calls=7),
            lambda: Study(PLANE_INPUTS, directory=journal.parent.with_name("new")),
            # It has a pending point, whose run could not be kept.
            lambda: tr.analyze(
                lambda x1, x2: pytest.fail(), PLANE_INPUTS, directory=journal.parent
            ),
        ]
        for change in changes:
            with pytest.raises(OSError, match="Could not write"):
                change()
    assert {path: path.read_bytes() for path in journal.parent.iterdir()} == files


def test_a_study_holds_the_lock_until_it_is_dropped(journal):
    study, lock = Study.load(journal.parent), FileLock(journal.parent / "lock", timeout=0)
    with pytest.raises(TimeoutError):
        lock.acquire()
    del study
    with lock:
        assert lock.is_locked


def test_in_one_process_the_newer_study_takes_over(journal):
    older, newer = Study.load(journal.parent), Study.load(journal.parent)
    with pytest.raises(RuntimeError, match="newer one took over"):
        older.tell([0, 0], 9.0)
    older.close()
    newer.tell(newer.pending, 3.5)
    assert told(journal.parent) == [1.5, 2.5, 3.5]


def test_a_deleted_directory_can_be_started_afresh(journal):
    older = Study.load(journal.parent)
    older.close() if sys.platform == "win32" else None
    shutil.rmtree(journal.parent)
    assert len(Study(PLANE_INPUTS, directory=journal.parent).data[0]) == 0


def test_a_journal_changed_under_an_open_study_is_not_appended_to(journal):
    study = Study.load(journal.parent)
    journal.write_text(journal.read_text().replace("1.5}", "1.75}"))
    with pytest.raises(RuntimeError, match="was changed"):
        study.tell(study.pending, 3.5)
    assert told(journal.parent) == [1.75, 2.5]


@pytest.mark.parametrize("content", [None, b"", b"[]", b'{"state": {"count": 1}, "seal": ""}'])
def test_a_lost_or_damaged_checkpoint_loses_nothing(journal, content):
    checkpoint = journal.with_name("checkpoint.json")
    checkpoint.unlink() if content is None else checkpoint.write_bytes(content)
    with Study.load(journal.parent) as study:
        assert study.result().n_calls == 2


def test_a_write_cut_short_leaves_the_journal_intact_and_can_be_repeated(journal):
    resource = pytest.importorskip("resource")
    study, before = Study.load(journal.parent), journal.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Could not write to .*journal\.jsonl") as caught:
            study.tell(study.pending, 3.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert journal.read_bytes() == before
    study.tell(study.pending, 3.5)
    assert told(journal.parent) == [1.5, 2.5, 3.5]


def test_a_directory_of_version_1_opens_and_finishes(tmp_path):
    """The fixture has every kind of event. It stays as it is, for all later releases."""
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    with Study.load(tmp_path) as study:
        (R, factor, S), y = study.data[0].T, study.data[1]
        assert (len(y), int(y.isnan().sum()), len(study.pending)) == (9, 1, 1)
        assert torch.equal(y[y.isfinite()], (R - factor * S)[y.isfinite()])
    result = tr.analyze(lambda R, γ, S: R - γ * S, study.inputs, directory=tmp_path)
    exact = stats.norm.cdf(-120 / (30**2 + 40**2 - 2 * 0.25 * 30 * 40) ** 0.5)
    assert result.converged and result.pf == pytest.approx(exact, rel=0.05)
    assert "no fingerprint" in result.notes[-1]
    with pytest.raises(ValueError, match="g has changed"):
        tr.analyze(lambda R, γ, S: R - 2 * γ * S, study.inputs, directory=tmp_path)


def test_a_stored_method_comes_back_and_another_keeps_the_data(tmp_path):
    method = tr.paper_method("u", pool_size=500)
    plain = Study(PLANE_INPUTS, method=method, seed=0)
    Study(PLANE_INPUTS, method=method, seed=0, directory=tmp_path)
    for study in (plain, Study.load(tmp_path)):
        X = study.ask(12)
        study.tell(X, values(wavy, X))
    assert torch.equal(Study.load(tmp_path).ask(), plain.ask())
    assert Study.load(tmp_path, method=None).result().n_calls == 12


def test_a_method_with_the_users_own_code_must_be_passed_again(tmp_path):
    method = tr.Method(surrogate=lambda X, Y: tr.Kriging(X, Y))
    X = Study(PLANE_INPUTS, method=method, directory=tmp_path).ask()
    with pytest.raises(ValueError, match="method="):
        Study.load(tmp_path)
    assert torch.equal(Study.load(tmp_path, method=method).pending, X)


def test_earlier_data_leave_the_journal_in_the_version_that_all_releases_read(tmp_path):
    tr.analyze(plane, PLANE_INPUTS, data=([[0, 0]], [2.0]), directory=tmp_path, max_calls=1)
    assert records(tmp_path, "tell")[0]["given"]
    assert '"version": 1,' in (tmp_path / "journal.jsonl").read_text().partition("\n")[0]
