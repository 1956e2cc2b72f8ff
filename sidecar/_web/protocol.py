"""What all routes of the JSON API share: their prefix, their common parameters and the form of a reply."""

from typing import Annotated, Any

import msgspec
from fastapi import Query, Response
from pydantic import Field

PREFIX = "/api/v1"
_LAST_TIME = 10**11  # in seconds this is the year 5138, so anything later is in milliseconds

Time = Annotated[float, Field(ge=0, lt=_LAST_TIME)]
Limit = Annotated[int, Query(ge=1, le=1000)]
BucketCount = Annotated[int, Query(ge=1, le=5000)]
Pairs = Annotated[list[str], Query(default_factory=list)]


def reply(content: Any, status: int = 200) -> Response:
    """NaN and infinities, which JSON lacks, become null."""
    return Response(msgspec.json.encode(content), status, media_type="application/json")
