"""The WSGI application. A request is checked for version, token, rate, size, policy and schema."""

import functools
import json
import math
from collections.abc import Callable, Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from keystonemiddleware import auth_token
from oslo_config import cfg
from oslo_context.context import RequestContext, generate_request_id
from oslo_log import log
from oslo_middleware import http_proxy_to_wsgi
from oslo_policy import policy
from werkzeug import Request, Response, exceptions
from werkzeug.routing import Map, Rule

from consnap_agent.errors import InvalidValue
from consnap_agent.service import messages, rpc
from consnap_agent.service.refusals import Forbidden
from nova_consnap.api import failures, microversions, openapi, routes, rules, validation
from nova_consnap.api.call import Call, forbidden
from nova_consnap.api.rate import RateLimiter
from nova_consnap.api.routing import Route

LOG = log.getLogger(__name__)

_HEALTH_SECONDS = 5


def _json(value: object, status: int = 200) -> Response:
    if value is None:
        response = Response(status=status)
        del response.headers["Content-Type"]
        return response
    return Response(json.dumps(value), status, mimetype="application/json")


class Application:
    """It trusts the identity headers, and so belongs behind keystonemiddleware."""

    def __init__(self, conf: cfg.ConfigOpts, controller: rpc.Client) -> None:
        self._conf, self._controller = conf, controller
        self._limiter = RateLimiter(conf.api.request_rate, conf.api.request_burst)
        self._enforcer = policy.Enforcer(conf)
        self._enforcer.register_defaults(routes.list_rules())
        try:
            self._enforcer.load_rules()
        except ValueError as error:
            cause = " ".join(str(error).split())
            raise InvalidValue(f"cannot read the policy's file: {cause}; mend it") from None
        for warning in rules.unknown(self._enforcer):
            LOG.warning("%s", warning)

        unguarded: dict[str, Callable[[Request], object]] = {
            "/": lambda request: {"versions": [microversions.document(request)]},
            "/v1": lambda request: {"version": microversions.document(request)},
            "/openapi.json": lambda request: openapi.description(),
            "/healthcheck": self._health,
        }
        urls = [Rule(path, methods=["GET"], endpoint=view) for path, view in unguarded.items()]
        self._routes = {route.name: route for route in routes.ROUTES}
        for name, route in self._routes.items():
            path = route.path.replace("{", "<").replace("}", ">")
            urls.append(Rule(path, methods=[route.method], endpoint=name))
        self._map = Map(urls, strict_slashes=False, merge_slashes=False)

    def _limit_rate(self, caller: str) -> None:
        if wait := self._limiter.admit(caller):
            raise exceptions.TooManyRequests(
                f"more than {self._conf.api.request_rate:g} requests a second; slow down",
                retry_after=math.ceil(wait),
            )

    def _health(self, request: Request) -> object:
        """Healthy if a controller answers, and its database answers it."""
        self._limit_rate(f"health of {request.remote_addr}")
        self._controller.call(None, "services.ping", {}, timeout=_HEALTH_SECONDS)
        return {"status": "ok"}

    def _context(self, request: Request, request_id: str) -> RequestContext:
        if request.headers.get("X-Identity-Status") != "Confirmed" or (
            request.headers.get("X-Service-Identity-Status") == "Invalid"
        ):
            raise exceptions.Unauthorized("give a valid Keystone token as X-Auth-Token")
        context = RequestContext.from_environ(request.environ, request_id=request_id)
        if not context.project_id:
            raise Forbidden("the token is for no project; log in to one")
        return context

    def _read(self, request: Request) -> bytes:
        limit = self._conf.api.max_body_size
        # A chunked body gives no length ahead.
        if (request.content_length or 0) > limit or len(
            data := request.stream.read(limit + 1)
        ) > limit:
            raise exceptions.RequestEntityTooLarge(f"a body can have {limit} bytes")
        return data

    def _allows(self, context: RequestContext, rule: str) -> bool:
        """The controller hides what is another project's, so the target is the caller's own."""
        return bool(self._enforcer.authorize(rule, {"project_id": context.project_id}, context))

    def _run(self, route: Route, request: Request, request_id: str, path: Any) -> Response:
        context = self._context(request, request_id)
        self._limit_rate(context.project_id or "")
        data = self._read(request)
        if not microversions.is_at_least(request, route.since):
            raise exceptions.NotFound(
                f"this is new in version {route.since} of the API; ask for that"
            )
        allows = functools.partial(self._allows, context)
        if not allows(route.rule):
            raise forbidden(route.rule)
        arguments = validation.path(path)
        query, body = (
            validation.query(request, route.query),
            validation.body(request, data, route.body),
        )
        call = Call(request, context, query, body, allows, self._controller)
        result = route.handler(call, **arguments)
        if isinstance(result, Response):
            return result
        version = microversions.negotiate(request)
        return _json(microversions.as_of(version, result, route.reply or {}), route.status)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        request, request_id = Request(environ), generate_request_id()
        version = microversions.VERSIONS[0]
        try:
            version = microversions.negotiate(request)
            urls = self._map.bind("", path_info=request.path)
            endpoint, path = urls.match(method=request.method)
            if callable(endpoint):
                response = _json(endpoint(request))
            else:
                response = self._run(self._routes[endpoint], request, request_id, path)
        except Exception as error:
            response = failures.reply(error, request_id)
        response.headers["X-OpenStack-Request-Id"] = request_id
        response.headers[microversions.HEADER] = f"{microversions.SERVICE_TYPE} {version}"
        response.headers["Vary"] = microversions.HEADER
        return response(environ, start_response)


def create(conf: cfg.ConfigOpts) -> WSGIApplication:
    controller = rpc.Client(
        rpc.transport(conf),
        messages.CONTROLLER_TOPIC,
        "the controller",
        conf.api.controller_timeout,
    )
    # The decision is delayed so that some routes need no token, and a 401 looks like any error.
    settings = {"oslo_config_config": conf, "delay_auth_decision": True}
    guarded = auth_token.AuthProtocol(Application(conf, controller), settings)
    application: Any = http_proxy_to_wsgi.HTTPProxyToWSGI(guarded, conf)
    return application  # type: ignore[no-any-return]
