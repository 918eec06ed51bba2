import os
import signal
import sys
import time

import pytest
from helpers import result_in

from dualfolio.support.cores import aside, spare_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def test_work_leaves_the_process_only_where_that_is_allowed():
    with aside(os.getpid) as here, spare_cores(), aside(os.getpid) as elsewhere:
        assert here() == os.getpid() != elsewhere()


@pytest.mark.parametrize("allowed", [False, True])
def test_work_that_is_not_lazy_sees_things_as_they_were(allowed):
    state = [1]
    with spare_cores(allowed), aside(lambda: state[0], lazily=False) as seen:
        state[0] = 2
        assert seen() == 1


def test_an_error_is_raised_as_itself():
    with spare_cores(), aside(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()


def test_the_work_of_a_fork_that_is_killed_is_done_again():
    parent = os.getpid()
    with spare_cores(), aside(lambda: os.getpid() == parent or os.kill(os.getpid(), signal.SIGKILL)) as result:
        assert result() is True


def test_no_fork_outlives_its_block(tmp_path):
    def linger():
        (tmp_path / str(os.getpid())).touch()
        time.sleep(600)

    with spare_cores(), aside(linger):
        while not (found := list(tmp_path.iterdir())):
            time.sleep(0.01)
    with pytest.raises(ProcessLookupError):
        os.kill(int(found[0].name), 0)


@pytest.mark.parametrize(
    "words",
    [
        "market=var constraint=simplex utility=crra trading=dated trading.per_year=2 trading.cost=0.002 iterations=2 "
        "certificate.paths=14000",
        "market=heston iterations=4 steps=4 certificate.steps=2 certificate.paths=14000",
    ],
    ids=["dated", "continuous"],
)
def test_a_command_gives_the_same_answer_and_report_on_one_core_as_on_two(command, monkeypatch, tmp_path, words):
    forks, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    assert command(words, "hydra.run.dir=two")[0] == 0
    count = len(forks)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    assert command(words, "hydra.run.dir=one")[0] == 0
    assert len(forks) == count > 3
    assert result_in("one") | {"seconds": 0} == result_in("two") | {"seconds": 0}
    one, two = ((tmp_path / name / "report.html").read_text().splitlines() for name in ("one", "two"))
    assert [line for line in one if "base64" in line] == [line for line in two if "base64" in line] != []
