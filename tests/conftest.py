import functools
import gc
import logging
import os
from contextlib import contextmanager, suppress
from unittest import mock

os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from accelerate.utils import imports

with suppress(ImportError):  # the GPU tests do without it
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
    settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def remembered_packages():
    """accelerate searches the disk for a package at every step."""
    with mock.patch.object(imports, "_is_package_available", functools.cache(imports._is_package_available)):
        yield


@pytest.fixture(autouse=True)
def frozen_heap():
    """Every train() collects garbage, which would walk all imported modules each time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def default_verbosity():
    """A Trainer's `log_level` would otherwise outlast its test."""
    yield
    logging.getLogger("transformers").setLevel(logging.WARNING)


@pytest.fixture(params=["pinned", "unpinned"])
def both_ways(request, monkeypatch):
    monkeypatch.setattr("harness.Way.is_pinned", request.param == "pinned")


@pytest.fixture
def pinned(request, monkeypatch):
    """For a test under `both_ways` of what only a pinned run promises."""
    if request.node.callspec.params["both_ways"] != "pinned":
        pytest.skip("only for a pinned run")


@contextmanager
def _listening(level):
    lines = []
    handler = logging.Handler(level)
    handler.emit = lambda record: lines.append(record.getMessage()) if "adaptive_batch" in record.name else None
    logging.getLogger("transformers").addHandler(handler)
    yield lines
    logging.getLogger("transformers").removeHandler(handler)


@pytest.fixture
def messages():
    """What the library says through transformers' logging."""
    with _listening(logging.INFO) as lines:
        yield lines


@pytest.fixture
def warnings():
    with _listening(logging.WARNING) as lines:
        yield lines
