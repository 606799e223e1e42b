"""Jobs and progress bars, and what they must not leave behind in the user's process."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import joblib
import pytest

import spldv_py
from spldv_py.errors import InputError
from spldv_py.runtime import progress
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.progress import progress_bar, tick

FRESH_PROCESS = """
import multiprocessing, sys, threading
import numpy as np
import spldv_py as sp
from spldv_py.runtime.jobs import job_map

W = np.roll(np.eye(200), 1, axis=1)
sample = sp.simulate.binary(W, coef=[0, 1], lam=0.3)
sp.sbinary_ris(sample.formula, sample.data, W, progress=False)
assert not {"joblib", "psutil", "tqdm"} & set(sys.modules)
sp.sbinary_ris(sample.formula, sample.data, W, progress=True)
assert threading.active_count() == 1
import joblib
with joblib.parallel_config(backend="threading"):
    job_map(abs, range(4), n_jobs=2)
multiprocessing.set_start_method("spawn")
"""


def test_a_fit_imports_little_and_leaves_the_start_method_open():
    run = subprocess.run([sys.executable, "-c", FRESH_PROCESS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("prefer", ["processes", "threads"])
@pytest.mark.parametrize(
    "config",
    [{"require": "sharedmem"}, {"require": "sharedmem", "backend": "loky"}, {"prefer": "threads"}],
)
def test_a_wish_for_shared_memory_is_granted(config, prefer):
    with joblib.parallel_config(**config):
        places = job_map(lambda i: (i, os.getpid()), range(4), n_jobs=2, prefer=prefer)
    assert places == [(i, os.getpid()) for i in range(4)]


def test_only_exported_names_are_imported_from_joblib_and_formulaic():
    imports = [
        node
        for file in Path(spldv_py.__file__).parent.rglob("*.py")
        if any(name in file.read_text(encoding="utf-8") for name in ("joblib", "formulaic"))
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("joblib", "formulaic"))
    ]
    assert imports
    for node in imports:
        assert node.module in ("joblib", "formulaic", "formulaic.transforms")
        exported = importlib.import_module(node.module).__all__
        assert {alias.name for alias in node.names} <= set(exported)


def test_a_bar_that_appears_late_has_counted_from_the_start(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "time", clock := SimpleNamespace(monotonic=lambda: 0))
    with progress_bar(None, "Slow", total=10):
        tick(6)
        assert not capsys.readouterr().err
        clock.monotonic = lambda: progress.PATIENCE_SECONDS
        tick()
    assert "7/10" in capsys.readouterr().err


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_a_log_file_gets_a_bar_only_on_request(capsys, progress, shown):
    with progress_bar(progress, "outer", total=3), progress_bar(True, "inner"):
        tick()
    written = capsys.readouterr().err
    assert ("outer" in written, "inner" in written) == (shown, False)


def test_a_wrong_choice_of_progress_is_an_error(col_old):
    with pytest.raises(InputError, match="progress is 'no'"):
        spldv_py.sbinary_gmm("CRIMED ~ INC", *col_old, progress="no")
