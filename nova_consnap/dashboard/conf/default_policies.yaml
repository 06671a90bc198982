# Written by tools/generate.sh
- name: admin
  check_str: role:admin
  description: The cloud's operator.
  scope_types: null
- name: project_member_or_admin
  check_str: rule:admin or (role:member and project_id:%(project_id)s)
  description: For changes.
  scope_types: null
- name: project_reader_or_admin
  check_str: rule:admin or (role:reader and project_id:%(project_id)s)
  description: For looking.
  scope_types: null
- name: consnap:all_projects
  check_str: rule:admin
  description: Reach other projects' servers, policies, protections and restores, and see hosts.
  scope_types:
  - project
- name: consnap:policies:publish
  check_str: rule:admin
  description: Create, change and delete public policies.
  scope_types:
  - project
- name: consnap:policies:index
  check_str: rule:project_reader_or_admin
  description: List the project's policies and the public ones.
  scope_types:
  - project
- name: consnap:policies:create
  check_str: rule:project_member_or_admin
  description: Create a policy.
  scope_types:
  - project
- name: consnap:policies:show
  check_str: rule:project_reader_or_admin
  description: Show a policy.
  scope_types:
  - project
- name: consnap:policies:update
  check_str: rule:project_member_or_admin
  description: Change a policy, and so every protection under it.
  scope_types:
  - project
- name: consnap:policies:delete
  check_str: rule:project_member_or_admin
  description: Delete a policy that is not in use.
  scope_types:
  - project
- name: consnap:policies:preview
  check_str: rule:project_reader_or_admin
  description: Show what a retention would keep at an interval. It changes nothing.
  scope_types:
  - project
- name: consnap:targets:index
  check_str: rule:project_reader_or_admin
  description: List the places to which a policy can have points copied.
  scope_types:
  - project
- name: consnap:protections:index
  check_str: rule:project_reader_or_admin
  description: List protections, oldest first.
  scope_types:
  - project
- name: consnap:protections:create
  check_str: rule:project_member_or_admin
  description: Protect a server, under the cloud's default policy unless another is given.
  scope_types:
  - project
- name: consnap:protections:show
  check_str: rule:project_reader_or_admin
  description: Show a protection, and how it is getting on.
  scope_types:
  - project
- name: consnap:protections:update
  check_str: rule:project_member_or_admin
  description: Suspend or resume a protection, or give it another policy.
  scope_types:
  - project
- name: consnap:protections:delete
  check_str: rule:project_member_or_admin
  description: End a protection and delete all its points, pinned ones too.
  scope_types:
  - project
- name: consnap:points:index
  check_str: rule:project_reader_or_admin
  description: List points, oldest first, from `since` up to but not including `until`.
  scope_types:
  - project
- name: consnap:points:create
  check_str: rule:project_member_or_admin
  description: Take a point now, and wait until it is durable.
  scope_types:
  - project
- name: consnap:points:show
  check_str: rule:project_reader_or_admin
  description: Show a point, and how it can be restored.
  scope_types:
  - project
- name: consnap:points:update
  check_str: rule:project_member_or_admin
  description: Pin, name or unpin a point.
  scope_types:
  - project
- name: consnap:points:timeline
  check_str: rule:project_reader_or_admin
  description: Sum up a span of the history, by default all of it, in buckets of whole milliseconds.
  scope_types:
  - project
- name: consnap:files:index
  check_str: rule:project_member_or_admin
  description: List a folder of a point's disks. Since 1.2.
  scope_types:
  - project
- name: consnap:files:download
  check_str: rule:project_member_or_admin
  description: Download a file of a point's disks, or a folder as a tar archive. Since 1.2.
  scope_types:
  - project
- name: consnap:restores:index
  check_str: rule:project_reader_or_admin
  description: List restores, newest first.
  scope_types:
  - project
- name: consnap:restores:create
  check_str: rule:project_member_or_admin
  description: Begin a restore to a point, or to the last point at or before a time.
  scope_types:
  - project
- name: consnap:restores:show
  check_str: rule:project_reader_or_admin
  description: Show a restore and its progress.
  scope_types:
  - project
- name: consnap:restores:undo
  check_str: rule:project_member_or_admin
  description: Begin a restore to how the server was just before this one.
  scope_types:
  - project
- name: consnap:quotas:index
  check_str: rule:admin
  description: List the quotas of the projects that have protections, or quotas of their own.
  scope_types:
  - project
- name: consnap:quotas:show
  check_str: rule:project_reader_or_admin
  description: Show a project's quotas and usage. -1 is no limit.
  scope_types:
  - project
- name: consnap:quotas:update
  check_str: rule:admin
  description: Set a project's quotas. What it has already is left as it is.
  scope_types:
  - project
- name: consnap:quotas:delete
  check_str: rule:admin
  description: Give a project the default quotas again.
  scope_types:
  - project
- name: consnap:services:index
  check_str: rule:admin or role:service
  description: List the agents, by host.
  scope_types:
  - project
- name: consnap:services:delete
  check_str: rule:admin
  description: Forget an agent that is down for good.
  scope_types:
  - project
- name: consnap:reclamations:index
  check_str: rule:admin
  description: List the running reclamations, then the head of the queue. It has no further pages.
  scope_types:
  - project
