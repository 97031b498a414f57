"""A path or a URL from the settings, which may have `${NAME}` environment variables in it."""

import re
from dataclasses import dataclass, field
from typing import ClassVar, Self
from urllib.parse import unquote

from pydantic import BaseModel, ConfigDict, Field, StrictStr

from loadfc.errors import InputError
from tasks.secrets import expand, protect

WEB, SFTP, S3 = ("http", "https"), ("sftp", "ssh"), ("s3", "s3a")
VARIABLE = re.compile(r"\$\{\w+\}")
_URL = re.compile(r"(?P<scheme>[A-Za-z][\w+.-]+)://(?:(?P<login>[^/?#]*)@)?(?P<host>[^/?#]*)(?P<path>.*)", re.DOTALL)


class SshOptions(BaseModel):
    """The `options` of an sftp:// address."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    known_hosts: StrictStr = "~/.ssh/known_hosts"
    key_file: StrictStr | None = None
    passphrase: StrictStr | None = Field(default=None, repr=False)


@dataclass(frozen=True)
class Address:
    """Variables are expanded after splitting, so a password may contain any character."""

    key: ClassVar[str] = "path"  # the setting, for messages

    scheme: str  # This is empty for a local path.
    login: str = field(repr=False)
    host: str
    path: str = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        if url := _URL.fullmatch(text.removeprefix("file://")):
            return cls(url["scheme"].lower(), url["login"] or "", url["host"], url["path"])
        return cls("", "", "", text.removeprefix("file://"))

    @property
    def starts_in_environment(self) -> bool:
        """True if it starts with a variable, so that its scheme is unknown until that is expanded."""
        return not self.scheme and bool(VARIABLE.match(self.path))

    def check(self) -> None:
        """Raise for any mistake that can be detected without the environment or the network."""
        is_port = re.fullmatch(r"(\[.+\]|[^:]*)(:(\d{1,5}|\$\{\w+\}))?", self.host)
        if not is_port or (":" in self.host and "@" in self.path):
            raise InputError(
                f"`{self.key}` has a port that is not a number, or a ?, a # or a / in its password. "
                "Write a password as ${NAME}, and any other @ as %40."
            )
        if self.scheme in (*WEB, *SFTP, *S3) and not self.host:
            raise InputError(f"`{self.key}` has no host or bucket. Put it after {self.scheme}://.")

    def resolved(self) -> Self:
        """Return a copy with a leading `${NAME}` expanded, because that may hold the scheme, login and host."""
        if not (self.starts_in_environment and (variable := VARIABLE.match(self.path))):
            return self
        value = expand(variable[0])
        if re.search("[{}]", value):
            raise InputError(f"{variable[0]} holds braces. Write {{site}} and {{date}} in the settings file.")
        whole = self.parse(value + self.path[variable.end() :])
        protect(whole.host)
        protect(self.parse(value).path)
        whole.check()
        return whole

    def credentials(self) -> tuple[str | None, str | None]:
        """Return the user name and the password."""
        user, _, password = self.login.partition(":")
        return expand(unquote(user)) or None, protect(expand(unquote(password))) or None
