"""This is `kinseek search --server`.

It loads neither NumPy nor the plugins, which would take longer than the search.
"""

import contextlib
import http.client
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

import click

from kinseek.base.errors import InputError, OptionError, error_reason
from kinseek.base.option import Option
from kinseek.base.output_files import check_outputs, open_output
from kinseek.server.protocol import MULTIMER_REPORT, REQUEST_OPTIONS, WARNINGS_HEADER

_CHUNK = 1 << 20


@contextlib.contextmanager
def _reaching(server: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"{server}: cannot reach the server: {error_reason(error)}") from error


def _flag(option: Option) -> click.Option:
    if option.is_switch:
        return click.Option([*option.flags, option.name], is_flag=True, default=None)
    return click.Option([*option.flags, option.name], type=option.type)


@click.command(
    context_settings={"help_option_names": ["-h", "--help"], "ignore_unknown_options": True},
    params=list(map(_flag, REQUEST_OPTIONS.values())),
)
@click.argument("words", nargs=-1, required=True, metavar="QUERY")
@click.option("--server", required=True, metavar="URL")
@click.option("--token", envvar="KINSEEK_TOKEN", help="[default: $KINSEEK_TOKEN]")
@click.option("-o", "--output", default="-", metavar="FILE")
@click.option("--format", default="tab")
@click.option("--format-output")
@click.option("--multimer-report", metavar="FILE")
@click.option("-q", "--quiet", is_flag=True, expose_value=False)
def search(
    words: tuple[str, ...], server: str, token: str | None, output: str, multimer_report: str | None, **options: Any
) -> None:
    """Search one file, or - for stdin, on a running `kinseek serve`. The options are those of `kinseek search`."""
    if len(words) > 1:
        stray = next((word for word in words if word.startswith("-") and word != "-"), "the target")
        raise OptionError(f"with --server, {stray} is set by `kinseek serve`; see `kinseek search --server URL --help`")
    check_outputs([output, multimer_report], words)
    try:
        content = sys.stdin.buffer.read() if words[0] == "-" else Path(words[0]).read_bytes()
    except OSError as error:
        raise InputError(f"{words[0]}: {error_reason(error)}") from error
    parameters = {name: value for name, value in options.items() if value is not None} | {
        "name": "stdin" if words[0] == "-" else Path(words[0]).name
    }
    if multimer_report:
        _ask(server, token, content, parameters | {"format": MULTIMER_REPORT}, multimer_report)
    for warning in _ask(server, token, content, parameters, output):
        print(f"kinseek: warning: {warning}", file=sys.stderr)


def _ask(server: str, token: str | None, content: bytes, parameters: dict[str, Any], output: str) -> list[str]:
    """Write the answer to one request to `output`, and return its warnings."""
    headers = {"Content-Type": "application/octet-stream"} | ({"Authorization": f"Bearer {token}"} if token else {})
    with _reaching(server):
        url = urlsplit(server if "://" in server else f"http://{server}")
        connection = (http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection)(url.netloc)
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):  # A refusal may come before all is sent.
            connection.request(
                "POST", f"{url.path.rstrip('/')}/api/search?{urlencode(parameters, errors='replace')}", content, headers
            )
        response = connection.getresponse()
    if response.status != http.client.OK:
        cause = f"the server answered {response.status} {response.reason}"
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            cause = json.loads(response.read(_CHUNK))["error"]
        raise InputError(f"{server}: {cause}")
    with contextlib.suppress(BrokenPipeError), open_output(output) as stream:
        while True:
            with _reaching(server):
                if not (chunk := response.read(_CHUNK)) and response.length:
                    raise ConnectionError("its answer was cut short")
            if not chunk:
                break
            stream.write(chunk)
    return list(json.loads(response.headers.get(WARNINGS_HEADER, "[]")))
