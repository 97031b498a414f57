"""Lists and reads the objects in an S3 bucket."""

import glob
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from botocore.exceptions import ConnectionError as NotConnectedError
from botocore.exceptions import NoCredentialsError
from s3fs import S3FileSystem

from loadfc.errors import InputError, LoadfcError
from tasks.secrets import expand
from tasks.sources.errors import SourceError, UnreachableError
from tasks.sources.remote.address import Address
from tasks.sources.remote.file_systems import described, file_system_options


@dataclass(frozen=True)
class S3Bucket:
    files: S3FileSystem
    name: str

    async def sizes(self, pattern: str) -> dict[str, int]:
        try:  # an account may be allowed to read an object, but not to list the bucket
            if glob.has_magic(pattern):
                found = await self.files._glob(self.name + pattern, detail=True)
            else:
                found = {self.name + pattern: await self.files._info(self.name + pattern)}
        except FileNotFoundError:
            return {}
        return {path.removeprefix(self.name): each["size"] for path, each in found.items() if each["type"] == "file"}

    async def read(self, path: str) -> bytes:
        data: bytes = await self.files._cat_file(self.name + path)
        return data


@asynccontextmanager
async def s3_bucket(address: Address, options: dict[str, Any]) -> AsyncIterator[S3Bucket]:
    """A failure in the body becomes a `SourceError`."""
    given = file_system_options(address, options)
    try:
        files = S3FileSystem(**given, asynchronous=True, skip_instance_cache=True)
        files.retries = 1
        client = await files.set_session()
    except Exception as error:
        raise InputError(f"{described(error)} Check `options`.", code="bad_path") from None
    try:
        yield S3Bucket(files, expand(address.host))
    except (LoadfcError, TimeoutError):
        raise
    except (PermissionError, NoCredentialsError) as error:
        raise SourceError(f"{described(error)} Check the credentials and their permissions.", code="refused") from None
    except NotConnectedError as error:
        raise UnreachableError(f"{described(error)} Check `options` and the server.", code="unreachable") from None
    except Exception as error:  # s3fs passes on the exceptions of three other libraries
        message = f"The reply was an error, or was cut off. {described(error)} Check the server and the network."
        raise SourceError(message, code="connection_lost") from None
    finally:
        await client.close()
