"""The service's routes. Forecasts take turns on a thread of their own, which leaves the others free to answer."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from fastapi_offline import FastAPIOffline
from starlette.requests import ClientDisconnect

from rulnet.data.reading.account import counted
from rulnet.errors import RulnetError
from rulnet.forecasting.forecaster import Forecaster
from rulnet.service.access import check_local, check_token
from rulnet.service.answers import answer
from rulnet.service.questions import JsonBody, Questions, explained
from rulnet.version import __version__

WARNINGS_HEADER = "Rulnet-Warnings"
_HEADER_BYTES = 3000  # proxies commonly allow 4,096 for all the headers of a response
_BEARER = HTTPBearer(auto_error=False)
_EXAMPLE = [{"cell": "A", "cycle": cycle, "capacity_ah": 2 - cycle / 2000} for cycle in range(0, 300, 50)]
_BODIES = {
    "application/json": {"schema": JsonBody.model_json_schema(), "example": {"readings": _EXAMPLE, "horizon": 200}},
    "text/csv": {
        "schema": {"type": "string"},
        "example": "cell,cycle,capacity_ah\n" + "".join("{},{},{}\n".format(*row.values()) for row in _EXAMPLE),
    },
}


def make_app(forecaster: Forecaster, options: dict[str, Any], token: str | None, most_bytes: int) -> FastAPI:
    """A service that forecasts under these data `options`, unless a request has its own."""
    worker = ThreadPoolExecutor(1, "forecast")

    async def has_token(given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> None:
        check_token(str(token), given.credentials if given else None)

    async def is_local(request: Request) -> None:
        check_local(request.headers)

    app = FastAPIOffline(
        redoc_url=None,
        title="rulnet",
        version=__version__,
        description="Remaining useful life of lithium-ion cells. Readings go in, and nothing is kept.",
        exception_handlers={RulnetError: _refused, RequestValidationError: _refused, Exception: _failed},
    )

    @app.get("/health")
    async def health() -> dict[str, str]:
        """Whether the service is up. It needs no token."""
        return {"status": "ok"}

    @app.post(
        "/forecast",
        dependencies=[Depends(has_token if token else is_local)],
        openapi_extra={"requestBody": {"required": True, "content": _BODIES}},
        responses=_responses(most_bytes, bool(token)),
    )
    async def forecast(request: Request, questions: Annotated[Questions, Query()]) -> Response:
        """The table of `rulnet predict`, from a CSV table or from JSON of `readings`."""
        body, asked = await _body(request, most_bytes), options | questions.model_dump(exclude_none=True)
        table, warnings = await asyncio.wrap_future(worker.submit(answer, forecaster, body, asked))
        return Response(table, media_type="application/json", headers={WARNINGS_HEADER: _header(warnings)})

    return app


async def _body(request: Request, most_bytes: int) -> bytes:
    """One that states too great a length is not read at all, and one that states none only up to the limit."""
    too_large = HTTPException(413, f"The body is over the limit of {_megabytes(most_bytes)}. Send fewer cells at once.")
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise too_large
    if request.headers.get("content-type", "").lower().startswith("multipart/") or (
        request.headers.get("content-encoding", "identity").lower() != "identity"
    ):
        raise HTTPException(415, "Send the table itself as the body, not packed or in a form: curl --data-binary @FILE")
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most_bytes:
                raise too_large
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut short.") from None
    return bytes(body)


def _header(warnings: list[str]) -> str:
    """A JSON list in ASCII, of as many warnings as fit."""
    for count in range(len(warnings), 0, -1):
        more = [f"And {counted(len(warnings) - count, 'more warning')}."] * (count < len(warnings))
        if len(text := json.dumps([*warnings[:count], *more])) <= _HEADER_BYTES:
            return text
    return json.dumps([f"{warnings[0][:200]}... {counted(len(warnings), 'warning')} in all."] if warnings else [])


async def _refused(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        error = explained(fault, fault["loc"][1:], Questions.model_fields)
    return JSONResponse({"detail": str(error)}, 422)


async def _failed(*_: object) -> JSONResponse:
    return JSONResponse({"detail": "The forecast broke down. The server's log says where."}, 500)


def _responses(most_bytes: int, has_token: bool) -> dict[int | str, dict[str, Any]]:
    rows = {"type": "array", "items": {"type": "object"}}
    message = {"application/json": {"schema": {"type": "object", "properties": {"detail": {"type": "string"}}}}}
    refusals = {401: "The token is missing or wrong"} if has_token else {403: "The host or origin is not this machine"}
    refusals |= {
        413: f"The body is over {_megabytes(most_bytes)}",
        415: "The body is packed, or a form",
        422: "The readings or a parameter cannot be used",
    }
    return {
        200: {
            "description": "A row for each cell. A null quantile of a cell whose status is ok means never.",
            "content": {"application/json": {"schema": rows}},
            "headers": {WARNINGS_HEADER: {"description": "A JSON list of warnings", "schema": {"type": "string"}}},
        },
        **{code: {"description": text, "content": message} for code, text in refusals.items()},
    }


def _megabytes(count: int) -> str:
    return f"{count / 1e6:g} MB"
