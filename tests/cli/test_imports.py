import gc
import sys

import pytest

from dualfolio.cli.imports import postponed, quick_import


def test_only_a_first_import_pauses_the_collector_and_an_error_restarts_it():
    frozen = gc.get_freeze_count()
    with quick_import("torch"):
        assert gc.isenabled()
    assert gc.get_freeze_count() == frozen
    with pytest.raises(ImportError), quick_import("no_such_library"):
        raise RuntimeError if gc.isenabled() else ImportError
    assert gc.isenabled()
    assert gc.get_freeze_count() > frozen
    gc.unfreeze()


@pytest.fixture
def library(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("probe, answer = 1, 42")
    monkeypatch.syspath_prepend(tmp_path)
    yield "slow_library"
    sys.modules.pop("slow_library", None)


def test_a_module_that_is_only_probed_is_imported_when_it_is_next_wanted(library):
    with postponed(library, "probe"):
        assert __import__(library).probe is None
    assert library not in sys.modules
    assert __import__(library).probe == 1


def test_a_postponed_module_that_is_used_is_the_real_one_and_stays(library):
    with postponed(library, "probe"):
        assert __import__(library).answer == 42
    with postponed(library, "probe"):
        assert sys.modules[library].probe == 1
    assert library in sys.modules
