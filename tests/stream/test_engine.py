import operator

import dask.array as da
import numpy as np
import pytest

from tsrgsvd_dask.stream.dask_engine import open_engine
from tsrgsvd_dask.stream.engine import Foreign


@pytest.fixture(params=["threads", "cluster"])
def engine(request):
    client = request.getfixturevalue("client") if request.param == "cluster" else None
    with open_engine(client, progress=True) as engine:
        yield engine


def mark(path, value):
    with open(path, "a") as log:
        log.write("x")
    return value


def test_results_still_referred_to_are_computed_once(engine, tmp_path):
    log = tmp_path / "log"
    first = engine.work(mark, log, 2)
    assert engine.fetch(engine.call(sum, [first, first, 1])) == [5]
    assert engine.fetch(engine.call(operator.neg, first), first) == [-2, 2]
    assert log.read_text() == "x"


def test_deferred_results_are_made_again(engine, tmp_path):
    log = tmp_path / "log"
    block = engine.defer(mark, log, 3)
    assert engine.fetch(engine.call(operator.neg, block)) == [-3]
    assert engine.fetch(block) == [3]
    assert log.read_text() == "xx"


def test_blocks_of_a_dask_array_can_be_arguments(engine):
    array = da.arange(6, chunks=3) * 2
    graph = Foreign([(dict(array.__dask_graph__()), None)])
    blocks = [engine.adopt(graph, key) for key in array.__dask_keys__()]
    np.testing.assert_array_equal(engine.fetch(engine.call(np.concatenate, blocks))[0], np.arange(6) * 2)


def test_an_error_in_a_task_reaches_the_caller(engine):
    with pytest.raises(ZeroDivisionError):
        engine.fetch(engine.call(operator.neg, engine.work(operator.truediv, 1, 0)))
