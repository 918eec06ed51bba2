import gc

import pytest

from dualfolio.cli.imports import quick_import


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
