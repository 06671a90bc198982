defaults:
  request_headers:
    x-auth-token: $ENVIRON['MEMBER']
    content-type: application/json

tests:
- name: a tenant is told the engine, and not the host
  GET: /v1/protections/$ENVIRON['PROTECTION_ID']
  response_json_paths:
    $.protection.engine: cow
    $.protection.host: null
    $.protection.server_id: $ENVIRON['SERVER_ID']

- name: another project finds nothing by the server's id
  GET: /v1/protections?server_id=$ENVIRON['SERVER_ID']
  request_headers: {x-auth-token: "$ENVIRON['STRANGER']"}
  response_json_paths:
    $.protections: []

- name: nor any restore by the protection's
  GET: /v1/restores?protection_id=$ENVIRON['PROTECTION_ID']
  request_headers: {x-auth-token: "$ENVIRON['STRANGER']"}
  response_json_paths:
    $.restores: []

- name: nor can it restore a point as a server of its own
  POST: /v1/restores
  request_headers: {x-auth-token: "$ENVIRON['STRANGER']"}
  data:
    restore: {protection_id: "$ENVIRON['PROTECTION_ID']", at: now, new_server: {name: stolen}}
  status: 404

- name: a restore takes a point or a time and not both
  POST: /v1/restores
  data:
    restore: {protection_id: "$ENVIRON['PROTECTION_ID']", at: now, point_id: 1}
  status: 400
  response_strings: [either point_id or at]

- name: a time in the future is a slip
  POST: /v1/restores
  data:
    restore: {protection_id: "$ENVIRON['PROTECTION_ID']", at: "2199-01-01 10:00"}
  status: 400

- name: a flavor that does not fit is refused before a server is made
  POST: /v1/restores
  data:
    restore:
      protection_id: $ENVIRON['PROTECTION_ID']
      at: now
      new_server: {name: big, flavor_id: large}
  status: 409
  response_strings: [ram 256 for 192]

- name: a point that never was is not found
  GET: /v1/protections/$ENVIRON['PROTECTION_ID']/points/999999
  status: 404

- name: a point's name cannot pass for another's id
  POST: /v1/protections/$ENVIRON['PROTECTION_ID']/points
  data: {point: {name: " 2026 "}}
  status: 400
  response_strings: [taken for a point's id]

- name: a name pins a point
  POST: /v1/protections/$ENVIRON['PROTECTION_ID']/points
  data: {point: {name: before the upgrade}}
  status: 201
  response_json_paths:
    $.point.pinned: true

- name: unpinning takes the name away
  PATCH: /v1/protections/$ENVIRON['PROTECTION_ID']/points/$RESPONSE['$.point.id']
  data: {point: {pinned: false}}
  response_json_paths:
    $.point.name: ""

- name: a range is from one time up to another
  GET: /v1/protections/$ENVIRON['PROTECTION_ID']/points
  query_parameters: {until: 1 day ago}
  response_json_paths:
    $.points: []

- name: the timeline shows the earlier restore as a branch
  GET: /v1/protections/$ENVIRON['PROTECTION_ID']/timeline?buckets=1
  response_json_paths:
    $.timeline.buckets.`len`: 1
    $.timeline.rewinds[0].kind: rewind

- name: the operator lowers the quota below what is used
  PATCH: /v1/quotas/$ENVIRON['PROJECT_ID']
  request_headers: {x-auth-token: "$ENVIRON['ADMIN']"}
  data: {quota: {bytes: 1000}}

- name: a cap can then not grow
  PATCH: /v1/policies/$ENVIRON['POLICY_ID']
  data: {policy: {max_size: 3GB}}
  status: 403

- name: but it can shrink
  PATCH: $LAST_URL
  data: {policy: {max_size: 1GB}}

- name: the operator brings the defaults back
  DELETE: /v1/quotas/$ENVIRON['PROJECT_ID']
  request_headers: {x-auth-token: "$ENVIRON['ADMIN']"}
  status: 204

- name: and they hold again
  GET: $LAST_URL
  response_json_paths:
    $.quota.bytes: 500000000000
