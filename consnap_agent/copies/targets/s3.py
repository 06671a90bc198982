"""A copy in S3. Every request names a version, so no overwrite or delete marker hides an object."""

import base64
import contextlib
import errno
import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import boto3
import urllib3
from botocore import config, exceptions

from consnap_agent.copies.targets import base
from consnap_agent.copies.targets.address import Address
from consnap_agent.copies.targets.base import Passing, Stored, Target
from consnap_agent.errors import CopyFailed
from consnap_agent.units import SECOND

# That of an object in a bucket without versions
_NO_VERSION = "null"
_FIRST_PAGE, _PAGE = 20, 1000
_MISSING = ("NoSuchKey", "NoSuchVersion")
_PASSING = ("RequestTimeout", "BadDigest", "IncompleteBody", "OperationAborted")
_BROKEN = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    urllib3.exceptions.HTTPError,
)
_CONFIG = config.Config(
    # `Target` repeats requests, for it can do so when a reply breaks off too.
    retries={"total_max_attempts": 1},
    connect_timeout=base.CONNECT_SECONDS,
    read_timeout=base.SILENCE_SECONDS,
    max_pool_connections=2 * base.PARALLEL,
    # Many servers know no checksum but MD5.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)


class _Denied(CopyFailed):
    pass


def _md5(data: bytes) -> str:
    return base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()


def _date(instant: int) -> datetime:
    return datetime.fromtimestamp(-(-instant // SECOND), UTC)


def _add_md5(request: Any, **details: object) -> None:
    request.headers["Content-MD5"] = _md5(request.body)


class S3Target(Target):
    def __init__(self, address: Address) -> None:
        super().__init__(address)
        with self._explaining("use"):
            session = boto3.Session(profile_name=address.login or None)
            self._client = session.client("s3", config=_CONFIG)
        self._client.meta.events.register("before-sign.s3.PutObjectRetention", _add_md5)

    def _refusal(self, error: exceptions.ClientError, doing: str) -> Exception:
        code = error.response.get("Error", {}).get("Code", "")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if code == "NoSuchBucket":
            return CopyFailed(f"there is no bucket {self.address.bucket!r}; create it first")
        if code in _MISSING:
            return FileNotFoundError(errno.ENOENT, "No such object")
        if code == "InvalidRange":
            return EOFError()
        if code.startswith("ObjectLockConfigurationNotFound"):
            return self._unlockable()
        if code in _PASSING or status == 429 or (status >= 500 and status != 501):
            return Passing(f"{status} {code}")
        if status in (401, 403):
            remedies = {
                "RequestTimeTooSkewed": "set this host's clock",
                "QuotaExceeded": "raise the bucket's quota",
            }
            remedy = remedies.get(code, "check the credentials and the bucket's policy")
            return _Denied(f"S3 refuses to {doing} {self} ({code:.80}); {remedy}")
        return CopyFailed(f"S3 cannot {doing} {self} ({status} {code:.80}); check the endpoint")

    def _unlockable(self) -> CopyFailed:
        return CopyFailed(
            f"the bucket {self.address.bucket!r} has no Object Lock; create one that has, or copy "
            "without a lock"
        )

    @contextlib.contextmanager
    def _explaining(self, doing: str) -> Iterator[None]:
        try:
            yield
        except exceptions.ClientError as error:
            raise self._refusal(error, doing) from None
        except _BROKEN as error:
            raise Passing(str(error)) from None
        except exceptions.NoCredentialsError:
            raise CopyFailed(
                "there are no credentials for S3; set $AWS_ACCESS_KEY_ID and "
                "$AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials"
            ) from None
        except (exceptions.BotoCoreError, ValueError) as error:
            raise CopyFailed(
                f"cannot {doing} {self} ({' '.join(str(error).split()):.200}); check its name, "
                "the AWS_ variables and ~/.aws"
            ) from None

    def _call(self, doing: str, operation: str, **arguments: object) -> Any:
        def request() -> Any:
            with self._explaining(doing):
                reply = getattr(self._client, operation)(Bucket=self.address.bucket, **arguments)
                return reply["Body"].read() if "Body" in reply else reply

        return self._patiently(request)

    def _object(self, name: str, version: str) -> dict[str, str]:
        return {"Key": self.address.key(name)} | ({"VersionId": version} if version else {})

    def check_locking(self) -> None:
        found = self._call("examine", "get_object_lock_configuration")
        if found.get("ObjectLockConfiguration", {}).get("ObjectLockEnabled") != "Enabled":
            raise self._unlockable()

    def extend(self, name: str, version: str, locked_until: int) -> None:
        retention = {"Mode": "COMPLIANCE", "RetainUntilDate": _date(locked_until)}
        self._call(
            "lock", "put_object_retention", **self._object(name, version), Retention=retention
        )

    def put(self, name: str, data: bytes, locked_until: int = 0) -> str:
        values: dict[str, object] = {"Key": self.address.key(name), "ContentMD5": _md5(data)}
        if locked_until:
            values["ObjectLockMode"] = "COMPLIANCE"
            values["ObjectLockRetainUntilDate"] = _date(locked_until)
        return str(self._call("write to", "put_object", Body=data, **values).get("VersionId", ""))

    def get(self, name: str, version: str, offset: int = 0, length: int | None = None) -> bytes:
        which = self._object(name, "" if version == _NO_VERSION else version)
        try:
            return bytes(
                self._call("read", "get_object", **which, **base.byte_range(offset, length))
            )
        except EOFError:
            return b""

    def list(self, folder: str) -> Iterator[Stored]:
        prefix = self.address.key(f"{folder}/")
        query = {"Prefix": prefix, "MaxKeys": _FIRST_PAGE}
        while True:
            page = self._call("list", "list_object_versions", **query)
            for each in page.get("Versions", ()):
                name, at = each["Key"].removeprefix(prefix), each["LastModified"].timestamp()
                yield Stored(f"{folder}/{name}", each["VersionId"], each["Size"], int(at * SECOND))
            if not page.get("IsTruncated"):
                return
            query = {"Prefix": prefix, "MaxKeys": _PAGE, "KeyMarker": page["NextKeyMarker"]}
            if marker := page.get("NextVersionIdMarker"):
                query["VersionIdMarker"] = marker

    def folders(self) -> Iterator[str]:
        query = {"Prefix": (prefix := self.address.key("")), "Delimiter": "/"}
        while True:
            # The plain listing leaves out what delete markers hide.
            page = self._call("list", "list_object_versions", **query)
            for each in page.get("CommonPrefixes", ()):
                yield each["Prefix"].removeprefix(prefix).removesuffix("/")
            if not page.get("IsTruncated"):
                return
            query["KeyMarker"] = page["NextKeyMarker"]

    def delete(self, name: str, version: str) -> bool:
        try:
            with contextlib.suppress(FileNotFoundError):
                self._call("delete from", "delete_object", **self._object(name, version))
        except _Denied:
            return False
        return True
