"""Joins the assets and the data into one file that can load nothing else."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from string import Template

import msgspec

_SCRIPTS = ("dom.js", "chart.js", "trajectory.js", "viewer.js", "main.js")


def embeddable(data: object) -> bytes:
    """JSON without `<`, so that no text in it can end its script element or open a comment."""
    return msgspec.json.encode(data).replace(b"<", b"\\u003c")


def render(data: object, page: str = "page.html", scripts: Sequence[str] = _SCRIPTS) -> str:
    style = _asset("page.css")
    script = "\n".join(['"use strict";', *map(_asset, scripts)])
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    return Template(_asset(page)).substitute(
        policy=policy, style=style, script=script, data=embeddable(data).decode()
    )


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
