"""Mosquitto, the simulators and the daemon as separate processes, on free loopback ports."""

import json
import re
import socket
import subprocess
import time

from simulators.demo.rig import free_port
from tests.kit import GRIDKEEL, program


class Processes:
    def __init__(self, folder, site_text):
        self.folder, self.ports, self._started = folder, {}, []
        self.site = folder / "site.toml"
        moved = re.sub(r"127\.0\.0\.1:(\d+)", lambda m: f"127.0.0.1:{self.port(int(m[1]))}", site_text)
        self.site.write_text(moved)
        self._mqtt = ["-h", "127.0.0.1", "-p", str(self.port(1883)), "-q", "1"]

    def port(self, usual):
        while usual not in self.ports:
            if (port := free_port()) not in self.ports.values():
                self.ports[usual] = port
        return self.ports[usual]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._started):
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()

    def start(self, name, command, listens_on=None):
        with (self.folder / f"{name}.log").open("a") as log:
            self._started.append(process := subprocess.Popen(command, stdout=log, stderr=log))
        if listens_on:
            eventually(lambda: _listens(self.port(listens_on)))
        return process

    def mosquitto(self):
        config = self.folder / "mosquitto.conf"
        config.write_text(f"listener {self.port(1883)} 127.0.0.1\nallow_anonymous true\n")
        return self.start("mosquitto", [program("mosquitto"), "-c", config], 1883)

    def simulate(self):
        return self.start("simulate", [*GRIDKEEL, "simulate", self.site], 5020)

    def run(self, state="ready"):
        daemon = self.start("run", [*GRIDKEEL, "run", self.site])
        self.await_state(state)
        return daemon

    def read(self, topic):
        command = [
            program("mosquitto_sub"),
            *self._mqtt,
            "-t",
            f"gridkeel/home/{topic}",
            "-C",
            "1",
            "-W",
            "7",
        ]
        return json.loads(subprocess.run(command, capture_output=True).stdout or "{}")

    def await_state(self, state):
        eventually(lambda: self.read("status").get("state") == state)

    def publish(self, topic, document):
        command = [
            program("mosquitto_pub"),
            *self._mqtt,
            "-t",
            f"gridkeel/home/{topic}",
            "-m",
            json.dumps(document),
        ]
        subprocess.run(command, check=True)

    def meter_kw(self):
        """The SDM630's total power: a big-endian float in input register 52."""
        where = ["-p", str(self.port(5020)), "-0", "-r", "52", "-t", "3:float", "-B", "-1", "127.0.0.1"]
        output = subprocess.run([program("mbpoll"), *where], capture_output=True, text=True, check=True).stdout
        return float(re.search(r"\[52\]:\s*(\S+)", output)[1]) / 1000


def eventually(is_so, patience_s=60):
    deadline = time.monotonic() + patience_s
    while not is_so():
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.2)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
