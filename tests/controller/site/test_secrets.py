"""A secret is read when it is needed, and shown nowhere, also when it is written in the wrong place."""

import pickle
import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from controller.runtime.mqtt.login import check_credentials, credentials_for
from controller.series.download import download
from controller.series.forecasts import Forecasts
from controller.site.model import load_site
from drivers.common.errors import InputError
from tests.kit import T0, csv_text

WORD = "hunter2"
URL = '[mqtt]\nurl = "mqtts://127.0.0.1"\n'
LOGIN = 'username = "home"\npassword = { file = "password" }\n'


def loaded(folder, text):
    (path := folder / "site.toml").write_text(f'site = {{ id = "home", timezone = "UTC" }}\n{text}\n')
    return load_site(path)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f'{URL}username = "home"\npassword = "{WORD}"', "mqtt.password: a secret does not belong"),
        (f'{URL}username = "home"\npassword = {{ {WORD} = 1 }}', "mqtt.password: a secret does not belong"),
        (f'{URL}username = "home"\npassword = {{ env = "${WORD}" }}', "mqtt.password: env should be"),
        (f"{URL}password = {WORD}", "not valid TOML"),
        (f'{URL}password = "{WORD}', "line 4"),
        (f'{URL}bsp = "bsp:{WORD}"', "mqtt.bsp: should be a table"),
        (f'{URL}key_file = "-----BEGIN {WORD}"\ncert_file = "site.toml"', "mqtt.key_file: should be a path"),
        (f'[mqtt]\nurl = "mqtts://home:{WORD}@127.0.0.1"', "mqtt.url: credentials do not belong"),
        (f'[mqtt]\nurl = "mqtts://home:12/{WORD}@127.0.0.1"', "mqtt.url: credentials do not belong"),
        (f'[mqtt]\nurl = "mqtts://home:{WORD}"', "mqtt.url: write it as"),
        (f'mqtt = "mqtts://home:{WORD}@127.0.0.1"', "mqtt: should be a table"),
        (f'[[mqtt]]\npassword = "{WORD}"', "mqtt: should be a table"),
        (f'[prices]\nbuy = "https://127.0.0.1/?t={WORD}"', "prices.buy: should be a number or a table"),
        (f'[prices]\nbuy = {{ url = "https://me:{WORD}/x@127.0.0.1" }}', "prices.buy.url: is not a valid address"),
        (f'[prices]\nbuy = {{ url = ["https://127.0.0.1/{WORD}"] }}', "prices.buy.url: should be"),
        (f'{URL}password = {{ env = "A" }}', "mqtt.username: is missing"),
        (f"{URL}{LOGIN}", "mqtt.password: "),
        (f'{URL}ca_file = "site.toml"', "holds no certificate"),
        (f'{URL}cert_file = "site.toml"', "and its key cannot be loaded"),
        (f"{URL}[mqtt.group]\n{LOGIN}", "mqtt.group_url: is missing"),
        ('[mqtt]\nurl = "mqtt://127.0.0.1"\nca_file = "ca.crt"', "mqtt.ca_file: mqtt:// has no TLS"),
        ('[mqtt]\nurl = "embedded://0.0.0.0"\nusername = "home"', "mqtt.url: the embedded broker has no passwords"),
        (f'[mqtt]\nurl = "embedded://"\n[mqtt.bsp]\n{LOGIN}', "mqtt.password: is missing"),
    ],
)
def test_error_names_the_key_and_never_the_secret(tmp_path, text, said):
    with pytest.raises(InputError) as caught:
        check_credentials(loaded(tmp_path, text))
    assert said in str(caught.value)
    assert WORD not in str(caught.value)


def test_password_is_read_at_each_login_and_kept_nowhere(tmp_path):
    site = loaded(tmp_path, f'[mqtt]\nurl = "embedded://0.0.0.0"\ngroup_url = "mqtt://127.0.0.1"\n{LOGIN}')
    for password in ("first", f" {WORD}"):
        (tmp_path / "password").write_text(f"{password}\r\n")
        assert credentials_for(site.broker()).password == password
    assert WORD not in f"{site!r} {pickle.dumps(site)} {credentials_for(site.broker())!r}"
    assert credentials_for(site.mqtt.group_url).password is None


class Quoting(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append((self.path, self.headers["Authorization"]))
        self.send_response(200)
        self.end_headers()
        token = self.path.partition("=")[2]
        rows = csv_text(range(8)).splitlines()
        rows[4] = f"{token} is refused,1" if "bad" in self.path else rows[4]
        self.wfile.write("\n".join(rows).encode())

    def log_message(self, *_):
        pass


def test_series_url_takes_its_secrets_from_outside_and_no_error_repeats_them(tmp_path, monkeypatch):
    monkeypatch.setenv("PRICES", "a/b c")
    (tmp_path / "token").write_text(f"{WORD}\n")

    def fetch(url):
        site = loaded(tmp_path, f'[prices]\nbuy = {{ url = "{url}" }}')
        return download(Forecasts(site).feeds["buy"].source, T0)

    with HTTPServer(("127.0.0.1", 0), Quoting) as server:
        server.asked, host = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            fetch(f"http://me:{{env:PRICES}}@{host}/good?t={{file:token}}")
            assert server.asked == [(f"/good?t={WORD}", f"Basic {b64encode(b'me:a/b c').decode()}")]
            for query in ("t={file:token}", f"apiKey={WORD}"):
                with pytest.raises(InputError) as caught:
                    fetch(f"http://{host}/bad?{query}")
                assert WORD not in str(caught.value)
                assert "***" in str(caught.value)
        finally:
            server.shutdown()
