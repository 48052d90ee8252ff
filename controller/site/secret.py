"""A password or token that the site file points to, and never holds."""

import os
import re
from typing import Any

from pydantic import ConfigDict, model_validator

from drivers.common.errors import InputError
from drivers.common.tomlfile import RelativePath, Table, decode, read_bytes

_FORM = 'write { file = "PATH" } or { env = "VARIABLE" }'
_MAX_BYTES = 64_000


class Secret(Table):
    """`{ file = "PATH" }` or `{ env = "VARIABLE" }`. It keeps only the place, so it is safe to print or pickle."""

    model_config = ConfigDict(hide_input_in_errors=True)

    file: RelativePath | None = None
    env: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        """In place of the table's own check, which would repeat what was written."""
        if isinstance(data, Secret):
            return data
        if not isinstance(data, dict) or list(data) not in (["file"], ["env"]):
            raise ValueError(f"a secret does not belong in the site file; {_FORM}")
        if "env" in data and not (isinstance(data["env"], str) and re.fullmatch(r"[A-Za-z_]\w*", data["env"])):
            raise ValueError("env should be the name of an environment variable, without a $")
        return data

    def reveal(self) -> str:
        """Reads it afresh, without a file's last line break. Raises InputError, which names only the place."""
        if self.file is not None:
            place, text = str(self.file), decode(read_bytes(self.file, _MAX_BYTES)).rstrip("\r\n")
        else:
            place, text = f"the environment variable {self.env}", os.environ.get(self.env or "", "")
        if not text:
            raise InputError(f"{place} is {'empty' if self.file else 'not set, or empty'}; put the secret there")
        if re.search("[\0\r\n\ud800-\udfff]", text):
            raise InputError(f"{place} is not one line of text; put only the secret there")
        return text


def without_secrets(message: str) -> str:
    """An error about a site file, less what it quotes of a URL or of a value that may be a misplaced secret."""
    lines = []
    for line in message.split("\n"):
        # urlsplit quotes what it takes for the port or the host, which may be a password.
        line = re.sub(r"(\.url: )(Port |netloc |['\"]).*", r"\1is not a valid address; check its host and port", line)
        problem, _, quoted = line.partition(", not ")
        if quoted.startswith(("'", '"', "[", "{")) and (
            re.search(r"(?i)://|@|pass|secret|token", quoted) or re.search(r": (mqtt|web)\b[\w.]*: |\.url: ", problem)
        ):
            line = problem
        lines.append(re.sub(r"://[^\s\"]*@", "://***@", line))
    return "\n".join(lines)
