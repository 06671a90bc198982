"""radosgw's buckets, as someone sees them who has the agents' credentials."""

import contextlib
import time
from datetime import UTC, datetime

import boto3
from botocore.exceptions import ClientError

from consnap_agent.copies import opening, upkeep
from consnap_agent.copies.copier import Copier, Order
from consnap_agent.reclaim.retention import Retention


def _place(url):
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    return {"Bucket": bucket, "Prefix": prefix}


def versions(url):
    pages = boto3.client("s3").get_paginator("list_object_versions").paginate(**_place(url))
    return [each for page in pages for each in page.get("Versions", [])]


def contents(url):
    s3, bucket = boto3.client("s3"), _place(url)["Bucket"]
    for each in versions(url):
        with contextlib.suppress(s3.exceptions.NoSuchKey):
            yield s3.get_object(Bucket=bucket, Key=each["Key"])["Body"].read()


def wreck(url):
    """Try all that could harm each object. Return how many versions could be deleted."""
    s3, bucket, deleted = boto3.client("s3"), _place(url)["Bucket"], 0
    lapsed = {"Mode": "GOVERNANCE", "RetainUntilDate": datetime.now(UTC)}
    for each in versions(url):
        named = {"Bucket": bucket, "Key": each["Key"]}
        forced = named | {"VersionId": each["VersionId"], "BypassGovernanceRetention": True}
        with contextlib.suppress(ClientError):
            s3.put_object_retention(**forced, Retention=lapsed)
        with contextlib.suppress(ClientError):
            s3.delete_object(**forced)
            deleted += 1
        s3.put_object(**named, Body=b"pay up")
        s3.delete_object(**named)
    return deleted


def a_time_between_uploads():
    """The server may keep their times in whole seconds."""
    time.sleep(1.1)
    between = datetime.now(UTC)
    time.sleep(1.1)
    return f"{between:%Y-%m-%dT%H:%M:%S.%f}Z"


def forge_a_thinning(url, keyring):
    """With the key, a commit can be made that ignores the locks and lists the last point alone."""
    copy = opening.open_copy(url, keyring).backend
    forger = Copier(copy.target, copy.head, Order()).draft
    forger.contents.terms.first_locks = []
    upkeep.thin(forger, Retention.parse("all:1ms"))
    forger.commit()
