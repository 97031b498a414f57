"""The API's routes and their OpenAPI description. The caller adds access control."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response

from deployments.api import schemas
from deployments.api.reader import Reader
from deployments.api.schemas import ApiError

_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
_RETRY_SECONDS = "5"
_TIMEOUTS_SECONDS = (300, 3600)  # after which a reading process counts as hung
_LONGEST_MESSAGE = 1000
_PROBLEMS = {
    401: "The credentials are missing or wrong",
    404: "There is no such site, or no such forecast",
    409: f"`end` is before `start`, or the reply would have over {schemas.MOST_ROWS:,} rows",
    422: "A parameter does not match this description",
    503: "The store or the settings cannot be read, or too many requests are waiting",
}
_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "The token in LOADFC_API_TOKEN"},
    "basic": {"type": "http", "scheme": "basic", "description": "The name and password of the Prefect UI"},
}
_IN_QUERY = fastapi.Query()


def api_app(config: Path, sites: list[str] | None, schemes: list[str]) -> FastAPI:
    """Return the application for the named sites, or for all. `schemes` are the accepted ways to authenticate."""
    responses: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
    responses |= {status: {"model": schemas.Problem, "description": text} for status, text in _PROBLEMS.items()}
    app = FastAPI(
        title="loadfc",
        version="1",
        summary="Read-only access to forecasts, readings, states and alerts",
        openapi_url="/v1/openapi.json",
        docs_url=None,  # these two pages would load scripts from another site
        redoc_url=None,
        responses=responses,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={ApiError: _refusal, RequestValidationError: _wrong_parameters},
    )
    # A large fleet's states can take many minutes at low priority during a run, so they have their own queue.
    quick, slow = (Reader(config.absolute(), sites, seconds) for seconds in _TIMEOUTS_SECONDS)

    async def reply(request: Request, query: schemas.Query) -> Response:
        for name, count in Counter(name for name, _ in request.query_params.multi_items()).items():
            if count > 1:
                raise ApiError(422, f"{name}: It is given {count} times. Give it once.")
        body = await (slow if isinstance(query, schemas.SitesQuery) and not query.site else quick).answer(query)
        return Response(body, headers=_HEADERS, media_type=_MEDIA_TYPES[query.format])

    @app.get("/v1/sites", response_model=schemas.Sites)
    async def get_sites(request: Request, query: Annotated[schemas.SitesQuery, _IN_QUERY]) -> Response:
        """Each site and total with its state, as `loadfc status --format json` gives them."""
        return await reply(request, query)

    @app.get("/v1/forecasts", response_model=list[schemas.ForecastRow])
    async def get_forecasts(request: Request, query: Annotated[schemas.ForecastsQuery, _IN_QUERY]) -> Response:
        """One delivery day's forecast for a site or a total: the rows of a delivered file."""
        return await reply(request, query)

    @app.get("/v1/loads", response_model=list[schemas.LoadRow])
    async def get_loads(request: Request, query: Annotated[schemas.LoadsQuery, _IN_QUERY]) -> Response:
        """A site's readings, in time order."""
        return await reply(request, query)

    @app.get("/v1/alerts", response_model=list[schemas.AlertRow])
    async def get_alerts(request: Request, query: Annotated[schemas.AlertsQuery, _IN_QUERY]) -> Response:
        """The open alerts, with critical ones first. An acknowledged alert is still open."""
        return await reply(request, query)

    _complete(app.openapi(), schemes)
    return app


def _complete(description: dict[str, Any], schemes: list[str]) -> None:
    """Add the access rules, and remove null from the optional parameters' types, since a URL cannot express it."""
    description["components"]["securitySchemes"] = _SCHEMES
    description["security"] = [{name: []} for name in schemes]
    for path in description["paths"].values():
        for parameter in path["get"]["parameters"]:
            parameter["schema"] |= parameter["schema"].pop("anyOf", [{}])[0]


async def _refusal(request: Request, error: ApiError) -> Response:
    status, message = error.args
    headers = _HEADERS | ({"Retry-After": _RETRY_SECONDS} if status == 503 else {})
    return JSONResponse({"detail": message[:_LONGEST_MESSAGE]}, status, headers)


async def _wrong_parameters(request: Request, error: RequestValidationError) -> Response:
    texts = {"missing": "It is required", "extra_forbidden": "There is no such parameter"}
    problems = (
        f"{each['loc'][-1]}: {texts.get(each['type']) or each['msg'].removeprefix('Value error, ')}."
        for each in error.errors()
    )
    return await _refusal(request, ApiError(422, " ".join(problems).replace("Input should", "It should")))
