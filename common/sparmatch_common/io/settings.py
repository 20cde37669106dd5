"""A client's settings: arguments first, then SPARMATCH_* variables, then defaults."""

from pathlib import Path
from typing import Self

from platformdirs import user_data_path
from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from sparmatch_common.errors import InputError

DEFAULT_BROKER = "http://127.0.0.1:8750"


class Environment(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SPARMATCH_", env_ignore_empty=True, frozen=True)

    @classmethod
    def load(cls, **given: object) -> Self:
        """An argument that is None counts as not given."""
        try:
            return cls(**{name: value for name, value in given.items() if value is not None})  # type: ignore[arg-type]
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            raise InputError(
                f"The setting {name} (SPARMATCH_{name.upper()}) is wrong: {first['msg']}."
            ) from None


class Settings(Environment):
    home: Path = Field(default_factory=lambda: user_data_path("sparmatch"))
    broker: str | None = None
    """Overrides the address in the home or in an invite."""
    token: str | None = Field(default=None, repr=False)
    daemon_token: str | None = Field(default=None, repr=False)
    patience: float = Field(default=60, ge=0)
    """Seconds to wait for a broker that is away."""
    ca: Path | None = None
    """Trusted for the broker's certificate, in place of the system's authorities."""
    allow_http: bool = False
    """Plain HTTP shows the tokens to the network, so it is for loopback unless this is set."""
