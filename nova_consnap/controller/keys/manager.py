"""Every call to the key manager, which is Barbican as a rule. They go as the service's own user."""

import functools
import logging
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

from castellan import key_manager
from castellan.common import exception, utils
from castellan.common.objects.symmetric_key import SymmetricKey
from oslo_config import cfg
from oslo_log import log

from consnap_agent.errors import Cause
from consnap_agent.keys.keyring import WrappingKey
from consnap_agent.service.refusals import NotFound, Unavailable

LOG = log.getLogger(__name__)

_T = TypeVar("_T")

_PATIENCE_SECONDS = 10
_AT_ONCE = 8
_THREAD = "key-manager"


def _is_harmless(record: logging.LogRecord) -> bool:
    """At the debug level, the clients log each request's body, and so its key."""
    return record.threadName != _THREAD or record.levelno > logging.DEBUG


def _hide_bodies() -> None:
    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    for logger in loggers:
        for handler in getattr(logger, "handlers", ()):
            handler.addFilter(_is_harmless)


class KeyManager:
    def __init__(self, conf: cfg.ConfigOpts) -> None:
        self._conf, self._slots = conf, threading.Semaphore(_AT_ONCE)
        conf.register_opts(utils.credential_opts, utils.OPT_GROUP)

    @property
    def is_configured(self) -> bool:
        return bool(self._conf.key_manager.auth_type)

    @property
    def encrypts(self) -> bool:
        wanted: bool | None = self._conf.encryption.enabled
        return self.is_configured if wanted is None else wanted

    @functools.cached_property
    def _api(self) -> Any:
        return key_manager.API(self._conf)

    def _call(self, request: Callable[[Any], _T]) -> _T:
        """castellan sets no time limit, so each call has a thread that can be left behind."""
        if not self.is_configured:
            raise Unavailable(
                "the cloud has no key manager; its operator must set [key_manager]",
                cause=Cause.NO_KEY,
            )
        outcome: futures.Future[_T] = futures.Future()

        def run() -> None:
            try:
                outcome.set_result(request(utils.credential_factory(self._conf)))
            except Exception as error:
                outcome.set_exception(error)
            finally:
                self._slots.release()

        _hide_bodies()
        try:
            if not self._slots.acquire(timeout=_PATIENCE_SECONDS):
                raise TimeoutError
            threading.Thread(target=run, name=_THREAD, daemon=True).start()
            return outcome.result(_PATIENCE_SECONDS)
        except exception.ManagedObjectNotFoundError:
            raise NotFound("the key manager does not have it", cause=Cause.NO_KEY) from None
        except Exception as error:
            LOG.warning("The key manager has failed: %s", str(error) or type(error).__name__)
            raise Unavailable(
                "the key manager does not answer; try again later", cause=Cause.NO_KEY
            ) from None

    def store(self, key: WrappingKey) -> str:
        """Return the secret's id."""
        secret = SymmetricKey("AES", 8 * len(key.secret), key.secret, f"consnap-{key.fingerprint}")
        return str(self._call(lambda login: self._api.store(login, secret)))

    def get(self, secret_id: str, fingerprint: str) -> WrappingKey:
        key = WrappingKey(self._call(lambda login: self._api.get(login, secret_id)).get_encoded())
        if key.fingerprint != fingerprint:
            raise NotFound("the key manager has another in its place", cause=Cause.NO_KEY)
        return key

    def delete(self, secret_id: str) -> None:
        try:
            self._call(lambda login: self._api.delete(login, secret_id))
        except NotFound:
            return
