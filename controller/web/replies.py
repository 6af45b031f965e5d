"""Responses: pages from templates, JSON, and errors in whichever of the two was asked for."""

import time
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import jinja2
import msgspec
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from controller.names import NO_NAMES, Names
from controller.web import charts, wording
from controller.web.network.strokes import bit_rate

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("controller.web"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)

Headers = Mapping[str, str] | None


@jinja2.pass_context
def _named(context: jinja2.runtime.Context, text: str) -> str:
    """Gives plain text, which the template then escapes."""
    names: Names = context["address_names"]
    return names.in_text(text)


_templates.filters.update(wording.FILTERS, strip=charts.strip, bit_rate=bit_rate, named=_named)


def _names(request: Request) -> Names:
    """The sign-in page is made before a request reaches the app."""
    return request.app.state.names() if "app" in request.scope else NO_NAMES


def page(
    request: Request,
    template: str,
    context: Mapping[str, Any],
    status: int = 200,
    headers: Headers = None,
) -> Response:
    # Links are relative, so the dashboard also works under a reverse proxy's prefix.
    root = "../" * (request.scope["path"].count("/") - 1) or "./"
    shared = {"root": root, "now": time.time(), "address_names": _names(request)}
    html = _templates.get_template(template).render({**shared, **context})
    return HTMLResponse(html, status, headers)


def json(content: object, status: int = 200, headers: Headers = None) -> Response:
    return Response(msgspec.json.encode(content), status, headers, "application/json")


def named_json(request: Request, content: object, headers: Headers = None) -> Response:
    return json(_names(request).in_json(content), headers=headers)


def for_machines(request: Request) -> bool:
    return str(request.scope["path"]).startswith(("/api/", "/metrics", "/healthz"))


def failure(request: Request, status: int, message: str, headers: Headers = None) -> Response:
    if for_machines(request):
        return json({"error": message}, status, headers)
    context = {"title": HTTPStatus(status).phrase.capitalize(), "message": message}
    return page(request, "error.html", {**context, "passing": status == 503}, status, headers)
