"""The parent's and the child's side of the pipe, with a child that is written for the test."""

import asyncio
import os

import pytest

from controller.domain import child_process

CHILD = """
import os, time
from pathlib import Path
from controller.domain.child_process import serve

def answer(text, pid_file=None):
    os.write(1, b"a library's chatter")
    if pid_file:
        Path(pid_file).write_text(str(os.getpid()))
        time.sleep(600)
    return f"{text.upper()} at nice {os.nice(0)}".encode()

serve(answer, nice=3)
"""


@pytest.fixture(autouse=True)
def child(tmp_path, monkeypatch):
    (tmp_path / "shouter.py").write_text(CHILD)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


async def test_a_child_answers_at_its_nice_level_and_what_it_prints_stays_out_of_the_answer():
    assert await child_process.ask_once("shouter", "hi") == (f"HI at nice {min(os.nice(0) + 3, 19)}".encode(), 0)


async def test_a_child_that_fails_gives_no_answer_and_its_exit_code():
    assert await child_process.ask_once("shouter", None) == (b"", 1)


async def test_a_child_is_killed_once_its_parent_stops_waiting(tmp_path):
    pid_file = tmp_path / "pid"
    asking = asyncio.create_task(child_process.ask_once("shouter", "hi", pid_file))
    async with asyncio.timeout(30):
        while not (pid_file.exists() and pid_file.read_text()):
            await asyncio.sleep(0.01)
        asking.cancel()
        await asyncio.wait([asking])
    with pytest.raises(ProcessLookupError):
        os.getpgid(int(pid_file.read_text()))
