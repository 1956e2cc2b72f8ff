"""The keys that say how to reach Prometheus and Grafana. Durations are in seconds."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sidecar._config import values
from sidecar._config.fields import (
    FilePath,
    Headers,
    KeyFault,
    LabelName,
    Section,
    Url,
    count,
    duration,
    listed,
)
from sidecar._domain.settings import DAY, HOUR


def _without_login(url: str) -> str:
    if values.split_credentials(url)[1]:
        raise ValueError("this address is shown in alerts and links; remove the user and password")
    return url


ShownUrl = Annotated[Url, AfterValidator(_without_login)]


class Tls(Section):
    """How an https address is checked."""

    ca_file: FilePath | None = None
    """The PEM certificates to trust, in place of the public ones."""
    cert_file: FilePath | None = None
    """A PEM client certificate."""
    key_file: FilePath | None = None
    """Its key, with no passphrase, unless cert_file holds it."""
    insecure_skip_verify: bool = False
    """Accept any server certificate."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise KeyFault("key_file", "a key needs its certificate; add cert_file")
        return self


class BasicAuth(Section):
    """HTTP basic authentication."""

    username: Annotated[str, Field(min_length=1, max_length=1000)]
    """The user's name."""
    password_file: FilePath
    """A file with the password, read again for every request."""


class Server(Section):
    url: Url = Field(repr=False)
    """The server's address, with its path prefix if it has one."""
    external_url: ShownUrl | None = None
    """The address at which people's browsers reach it, for links, if that is not `url`."""
    tls: Tls = Tls()

    @property
    def link_url(self) -> str:
        return self.external_url or self.shown_url

    @property
    def shown_url(self) -> str:
        """The address without a user or password."""
        return values.split_credentials(self.url)[0]

    def _one_login(self, others: dict[str, object]) -> None:
        logins = {"a user in url": values.split_credentials(self.url)[1], **others}
        given = [name for name, login in logins.items() if login]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each say who is asking; keep one")


class PrometheusConfig(Server):
    """The server that answers the queries: Prometheus, VictoriaMetrics, Thanos or Mimir."""

    bearer_token_file: FilePath | None = None
    """A file with a token, read again for every request."""
    basic_auth: BasicAuth | None = None
    headers: Headers = Field(default_factory=dict)
    """Sent with every request."""
    timeout: Annotated[float, duration(0.1, HOUR)] = 30.0
    """The longest that one request may take, from connecting to its last byte."""
    scrape_gaps: bool = True
    """Ask when Prometheus itself was not scraping, so that those times do not read as outages."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if "/api/v1/" in self.shown_url + "/":
            raise KeyFault("url", "the sidecar adds /api/v1 itself; end the address before it")
        header = "authorization" in map(str.lower, self.headers)
        self._one_login(
            {
                "bearer_token_file": self.bearer_token_file,
                "basic_auth": self.basic_auth,
                "an Authorization header": header,
            }
        )
        return self


class GrafanaConfig(Server):
    """The Grafana whose annotations are the labels."""

    token_file: FilePath | None = None
    """A file with a service account's token, read again for every request."""
    org_id: Annotated[int, count(1, 2**53)] | None = None
    """The organisation, if it is not the token's own."""
    poll_interval: Annotated[float, duration(0.1, DAY)] = 60.0
    """How often the annotations are read."""
    write_alerts: bool = False
    """Write the sidecar's alerts as annotations, to be confirmed or rejected."""
    event_tags: Annotated[tuple[LabelName, ...], Field(max_length=20), listed] = ()
    """Annotations with one of these tags, such as deploy, are shown beside an incident."""
    timeout: Annotated[float, duration(0.1, HOUR)] = 10.0
    """The longest that one request may take, from connecting to its last byte."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        self._one_login({"token_file": self.token_file})
        return self
