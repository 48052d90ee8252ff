"""`gridkeel schema`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, print_json, print_table
from controller.reports.terminal import say
from drivers.common.errors import InputError


def schema(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Such as site or order, or a topic.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write NAME.schema.json files there.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the JSON Schemas of the site file and the MQTT messages, print one, or write them to a folder."""
    from controller.reports.schemas import SUBJECTS, schema_of
    from drivers.common.tomlfile import suggest

    by_topic = {subject.topic: key for key, subject in SUBJECTS.items() if subject.topic}
    name = by_topic.get(name or "", name)
    if name is not None and name not in SUBJECTS:
        raise InputError(f'there is no schema "{name}"; {suggest(name, SUBJECTS)}')
    if out is not None:
        paths = {key: out / f"{key}.schema.json" for key in ([name] if name else SUBJECTS)}
        try:
            out.mkdir(parents=True, exist_ok=True)
            for key, path in paths.items():
                path.write_text(json.dumps(schema_of(key), indent=2) + "\n")
        except OSError as error:
            raise InputError(f"--out: {out} cannot be written ({error.strerror}); name another folder") from None
        if as_json:
            print_json({"files": {key: str(path) for key, path in paths.items()}})
        else:
            say(f"Wrote {paths[name]}" if name else f"Wrote {len(paths)} schemas to {out}")
    elif name:
        print(json.dumps(schema_of(name), indent=None if as_json else 2))
    elif as_json:
        print_json({"schemas": {key: {"way": s.direction, "topic": s.topic} for key, s in SUBJECTS.items()}})
    else:
        rows = [(key, subject.direction, subject.topic or "–") for key, subject in SUBJECTS.items()]
        print_table([("Name", "Way", "Topic, below gridkeel/<site id>/"), *rows], text_columns=3)
        say("Print one with `gridkeel schema NAME`, or write them all with `gridkeel schema --out DIR`.")
