defaults:
  request_headers:
    x-auth-token: $ENVIRON['MEMBER']
    content-type: application/json

tests:
- name: the versions need no token
  GET: /
  request_headers: {x-auth-token: ""}
  response_json_paths:
    $.versions[0].max_version: "1.4"

- name: a reply names its version and its request
  GET: /v1/policies
  request_headers: {openstack-api-version: "compute 2.1, continuous-protection latest"}
  response_headers:
    openstack-api-version: continuous-protection 1.4
    vary: OpenStack-API-Version
    x-openstack-request-id: /^req-/

- name: a later version is not acceptable
  GET: /v1/policies
  request_headers: {openstack-api-version: continuous-protection 1.99}
  status: 406

- name: a version must be one
  GET: /v1/policies
  request_headers: {openstack-api-version: continuous-protection one}
  status: 400

- name: identity headers cannot be forged
  GET: /v1/services
  request_headers: {x-auth-token: "", x-identity-status: Confirmed, x-roles: admin, x-project-id: a}
  status: 401
  response_headers:
    www-authenticate: /Keystone/

- name: an unknown route fails like any other
  GET: /v1/nothing
  status: 404
  response_json_paths:
    $.errors[0].code: consnap.not_found
    $.errors[0].request_id: /^req-/

- name: a wrong method is told the right ones
  PUT: /v1/policies
  status: 405
  response_headers:
    allow: /POST/

- name: a body must be sent as JSON
  POST: /v1/policies
  request_headers: {content-type: text/plain}
  data: hello
  status: 415

- name: a misspelt query parameter is not ignored
  GET: /v1/protections?nmae=web1
  status: 400
  response_strings: [nmae]

- name: a page has a largest size
  GET: /v1/protections?limit=1001
  status: 400

- name: a member cannot list every project
  GET: /v1/protections?all_projects=true
  status: 403
