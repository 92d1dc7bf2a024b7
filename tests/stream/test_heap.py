import json
import os
import platform
import subprocess
import sys

import pytest

# The setting is read when a process starts, so this runs in one of its own.
SCRIPT = """
import json, resource, time
from concurrent.futures import ThreadPoolExecutor
import psutil
from tsrgsvd_dask.stream.heap import reused_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    blocks = [b"x" * (2 << 20) for _ in range(12)]
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

def resident():
    return psutil.Process().memory_info().rss

def twice():
    with reused_memory():
        return faults(), faults()

with ThreadPoolExecutor(1) as pool:
    start = resident()
    first, second = pool.submit(twice).result()
    deadline = time.monotonic() + 20
    while resident() > start + 4e6 and time.monotonic() < deadline:
        time.sleep(0.05)
    kept = resident() - start
    print(json.dumps([first, second, kept, min(pool.submit(faults).result() for _ in range(2))]))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has the setting")
def test_tasks_reuse_memory_and_then_give_it_back():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
    first, second, kept, afterwards = json.loads(output)
    assert second < first / 10 < afterwards
    assert kept <= 4e6


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has the setting")
def test_a_process_that_began_without_the_setting_keeps_its_own_tuning():
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    script = """
import os, resource, time
os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"  # As a LocalCluster leaves it.
from tsrgsvd_dask.stream.heap import reused_memory
with reused_memory():
    pass
time.sleep(1)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(200):
    b"x" * (1 << 20)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", script], env=environment)) < 10 * 256
