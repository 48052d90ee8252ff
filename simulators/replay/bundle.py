"""A site together with the files that it names, for a worker on another machine."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeVar

from pydantic import BaseModel

from controller.site.model import Site
from drivers.common.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SiteBundle:
    """A site and the contents of its files, which can be pickled and run where those files do not exist."""

    site: Site
    places: Mapping[Path, Path]
    """Where each path goes in the worker's folder. Two names for one file stay one file."""
    contents: Mapping[Path, bytes]

    @classmethod
    def of(cls, site: Site) -> Self:
        places, contents = {}, {}
        by_file: dict[Path, Path] = {}

        def pack(path: Path) -> Path:
            places[path] = place = by_file.setdefault(path.resolve(), Path(str(len(by_file)), path.name))
            with suppress(OSError):  # it is missing there too, and is reported if it is needed
                if place not in contents and path.is_file():
                    contents[place] = path.read_bytes()
            return path

        _with_paths(site, site.folder, pack)
        return cls(site, places, contents)

    def run(self, work: Callable[[Site], T]) -> T:
        """Runs `work` on a copy of the site that reads the bundled files. Errors name the user's own files."""
        with TemporaryDirectory(prefix="gridkeel-") as name:
            folder = Path(name)
            for place, content in self.contents.items():
                (folder / place).parent.mkdir()
                (folder / place).write_bytes(content)
            try:
                return work(_with_paths(self.site, self.site.folder, lambda path: folder / self.places[path]))
            except InputError as error:
                message = str(error)
                for path, place in self.places.items():
                    message = message.replace(str(folder / place), str(path))
                raise InputError(message) from None


def _with_paths(value: Any, folder: Path, move: Callable[[Path], Path], key: str = "") -> Any:
    """A copy of a site, or of a value in it, in which `move` has replaced every path but that of the state."""
    if isinstance(value, BaseModel):
        # Only what has changed is set, since it matters which keys the file gave.
        fields = ((name, old, _with_paths(old, folder, move, name)) for name, old in value if name != "state_dir")
        return value.model_copy(update={name: new for name, old, new in fields if new != old})
    if isinstance(value, dict):
        return {name: _with_paths(item, folder, move) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_paths(item, folder, move) for item in value]
    if key == "profile" and isinstance(value, str) and value.endswith(".toml") and "\0" not in value:
        return str(move(folder / value))
    return move(value) if isinstance(value, Path) else value
