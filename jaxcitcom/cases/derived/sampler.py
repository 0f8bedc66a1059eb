"""The `[sampler]` table of an inversion case."""

from typing import Annotated

from pydantic import Field

from jaxcitcom.cases.schema.document import Table


class SamplerTable(Table):
    """The `[sampler]` table: the arguments of `inverse.sample`. Only `jaxcitcom sample` uses it."""

    chains: Annotated[int, Field(ge=2, le=64)] = 4
    draws: Annotated[int, Field(ge=4, le=100_000)] = 500
    warmup: Annotated[int, Field(ge=20, le=100_000)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    emulate: bool | None = None
