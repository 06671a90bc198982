defaults:
  request_headers:
    x-auth-token: $ENVIRON['MEMBER']
    content-type: application/json

tests:
- name: create
  desc: a policy is read as people type it, and its name stays text
  POST: /v1/policies
  data:
    policy: {name: "Ünï'; DROP <b>😀", interval: 0.25 S, retention: "1s:1H, all:10min", max_size: 1.5 GiB}
  status: 201
  response_json_paths:
    $.policy.name: "Ünï'; DROP <b>😀"
    $.policy.interval: 250ms
    $.policy.retention: all:10min,1s:1H
    $.policy.max_size: 1610612736
    $.policy.io_limit: null

- name: a name is taken once in a project
  POST: /v1/policies
  data:
    policy: {name: "Ünï'; DROP <b>😀", interval: 1s, retention: "all:1h"}
  status: 409

- name: another project does not see it
  GET: /v1/policies
  request_headers: {x-auth-token: "$ENVIRON['STRANGER']"}
  response_json_paths:
    $.policies..name: default

- name: an interval needs a unit
  PATCH: /v1/policies/$HISTORY['create'].$RESPONSE['$.policy.id']
  data: {policy: {interval: "100"}}
  status: 400
  response_json_paths:
    $.errors[0].detail: /^interval. '100' is not a duration/

- name: an interval below the quota is refused
  PATCH: $LAST_URL
  data: {policy: {interval: 20ms, name: changed}}
  status: 403
  response_json_paths:
    $.errors[0].code: consnap.over_quota

- name: and nothing of that change is kept
  GET: $LAST_URL
  response_json_paths:
    $.policy.name: /DROP/

- name: a policy that is not in use can be deleted
  DELETE: $LAST_URL
  status: 204

- name: a member cannot publish a policy
  POST: /v1/policies
  data:
    policy: {name: gold, interval: 1s, retention: "all:1h", is_public: true}
  status: 403

- name: publish
  POST: /v1/policies
  request_headers: {x-auth-token: "$ENVIRON['ADMIN']"}
  data:
    policy: {name: gold, interval: 1s, retention: "all:1h", is_public: true}
  status: 201

- name: a member sees a public policy
  GET: /v1/policies/$RESPONSE['$.policy.id']
  response_json_paths:
    $.policy.is_public: true

- name: but cannot change it
  PATCH: $LAST_URL
  data: {policy: {name: mine}}
  status: 403

- name: nor delete it
  DELETE: $LAST_URL
  status: 403

- name: the operator can
  DELETE: $LAST_URL
  request_headers: {x-auth-token: "$ENVIRON['ADMIN']"}
  status: 204

- name: a page links to the next
  GET: /v1/policies?limit=1
  response_json_paths:
    $.policies..name: default

- name: which goes on after it
  GET: $RESPONSE['$.links[0].href']
  response_json_paths:
    $.policies[0].is_public: false

- name: a preview counts what each tier keeps
  POST: /v1/retention-preview
  data:
    preview: {interval: 100ms, retention: "all:10m,1s:1h,1m:1d"}
  response_json_paths:
    $.preview.tiers..points: [6000, 3000, 1380]
    $.preview.points: 10380
