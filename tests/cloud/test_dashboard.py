"""The Horizon plugin, as its users see it. The tests of one server follow on from each other."""

import itertools
import re
import zoneinfo
from datetime import datetime, timedelta

import pytest
from playwright.sync_api import expect

from consnap_agent import times
from tests.cloud import browser, rig
from tests.cloud.browser import PANEL, Visitor

# As HTML, as a Django template, and as AngularJS, which Horizon runs on its pages
NAME = """<img src=x onerror=alert(1)>"'&amp;{{7|add:7}}"""
ANGULAR = "{$ 6*7 $}"


@pytest.fixture(scope="module")
def chromium(admin):
    with browser.chromium() as started:
        yield started


@pytest.fixture
def member(chromium):
    with Visitor(chromium, "alice") as visitor:
        yield visitor


@pytest.fixture(scope="module")
def server(module_tenancy):
    return module_tenancy.server(NAME).wait()


@pytest.fixture(scope="module")
def protected(chromium, alice, module_tenancy, server):
    """From the Instances page."""
    pids, policy = server.start_work(), module_tenancy.policy(interval="100ms")
    with Visitor(chromium, "alice") as member:
        member.page.goto(f"/project/instances/{server.id}/")
        member.open_tab("Continuous Protection")
        expect(member.page.get_by_text("This server is not protected")).to_be_visible()
        member.page.goto("/project/instances/")
        member.act_on(NAME, "Protect")
        member.dialog.get_by_label("Policy").select_option(policy["id"])
        expect(member.dialog).to_contain_text("Every point for 1 h36,000 points")
        member.photograph("protect")
        member.confirm()
        (protection,) = (
            each
            for each in alice.api.protections.list(server_id=server.id)
            if each["policy_id"] == policy["id"]
        )
        module_tenancy.stack.callback(module_tenancy.forget, protection)
        expect(member.part("summary")).to_contain_text("Protecting")
        expect(member.part("summary")).to_contain_text("Restore in PlaceWithout a restart")
        expect(member.part("summary")).not_to_contain_text("unpatched QEMU")
        expect(member.page.locator("h1")).to_have_text(NAME)
    return protection, pids


def shown(point, zone=browser.ZONE):
    """As the commands show it, for people paste it from one to the other."""
    return times.localize(point["taken_at"], zoneinfo.ZoneInfo(zone))[:23]


def expect_picked(visitor, point):
    expect(visitor.part("instant")).to_have_text(f"{shown(point)} +05:45")


def test_empty_states_say_what_to_do_next(chromium):
    with Visitor(chromium, "bob") as bob:
        expect(bob.row("Choose Protect Server to begin")).to_be_visible()
        bob.photograph("empty")
        bob.open_tab("Restores")
        expect(bob.row("pick a point on its timeline")).to_be_visible()
        bob.open_tab("Servers")
        bob.link("Protect Server").click()
        expect(bob.dialog).to_contain_text("Launch one on the Instances page")
        expect(bob.dialog.locator("[type=submit]")).to_have_count(0)


def test_the_policy_form_draws_its_retention_and_puts_errors_by_their_fields(member, alice):
    member.open_tab("Policies")
    member.link("Create Policy").click()
    member.fill(name=NAME + ANGULAR, interval=" 0.1 S", retention="all:10m, 1s:1H; 1m:1d")
    expect(member.dialog.locator(".consnap-retention li")).to_have_text(
        [
            "Every point for 10 min6,000 points",
            "One every 1 s for 1 h3,000 points",
            "One every 1 min for 1 d1,380 points",
        ]
    )
    expect(member.dialog.locator(".consnap-band")).to_have_count(3)
    member.photograph("policy")

    member.fill(retention="1h:1s")
    expect(member.field("retention")).to_contain_text("did you mean 1s:1h?")
    member.photograph("policy-error")
    for values, field, words in (
        ({"retention": "all:1h", "max_size": "5 Gb"}, "max_size", "bits or bytes"),
        ({"max_size": "1.5 GiB", "interval": "10ms"}, "interval", "below the project's quota"),
        ({"interval": "1s", "io_limit": "fast"}, "io_limit", "not a size"),
    ):
        member.fill(**values)
        member.submit()
        expect(member.field(field)).to_contain_text(words)
    member.fill(io_limit="60 MB/s", name=NAME + ANGULAR)
    member.confirm()

    member.act_on(NAME, "Edit Policy")
    expect(member.dialog.get_by_label("Size Cap")).to_have_value("1536MiB")
    member.fill(interval="2s", io_limit="")
    member.confirm()
    (policy,) = alice.api.policies.list(name=NAME + ANGULAR)
    assert (policy["interval"], policy["max_size"], policy["io_limit"]) == ("2s", 3 << 29, None)
    expect(member.row(NAME)).to_contain_text("6*7")
    expect(member.row("Public").get_by_role("link")).to_have_count(0)
    member.photograph("policies")

    member.act_on(NAME, "Delete Policy")
    expect(member.dialog).to_contain_text(NAME)
    member.confirm()
    expect(member.row("Public")).to_be_visible()
    expect(member.row(NAME)).to_have_count(0)


def test_a_point_is_picked_by_typed_time_keys_and_mouse(member, alice, protected):
    protection, _ = protected
    points = alice.api.points(protection["id"])
    # A view that reached the present would move along with it.
    rig.wait_for(lambda: len(list(points.list(limit=50))) == 50, "some points")
    known = list(points.list(limit=50))
    member.open_timeline(protection)

    for typed, words in (
        ("yesterday-ish", "is not a time"),
        ("2001-01-01 10:00", f"the oldest point, which is from {shown(known[0])}"),
        ("2199-01-01 10:00", "in the future"),
        ("03/04/2026 10:00", "4 March 2026 or 3 April 2026"),
    ):
        member.type_time(typed)
        expect(member.part("error")).to_contain_text(words)
    assert member.page.request.get(f"{member.page.url}pick/?id=..").status == 400
    member.type_time(shown(known[20]))
    expect_picked(member, known[20])
    member.type_time(f"{shown(known[15])} 812 ERROR app: the table is gone")
    expect_picked(member, known[15])
    member.type_time(f"{shown(known[10], 'UTC')} utc")
    expect_picked(member, known[10])

    member.part("chart").focus()
    for keys, index in (
        (["ArrowRight"] * 3, 13),
        (["ArrowLeft"], 12),
        (["Home"], 0),
        (["Shift+ArrowLeft", "ArrowRight", "ArrowRight"], 2),
    ):
        for key in keys:
            member.page.keyboard.press(key)
        expect_picked(member, known[index])

    member.type_time(shown(known[20]))
    expect_picked(member, known[20])
    member.button("5 s").click()
    member.settle()
    (cursor,) = member.boxes("cursor")
    marks = member.boxes("point")
    following = next(mark for mark in marks if mark["x"] > cursor["x"] + cursor["width"] / 2 + 2)
    member.page.mouse.click(following["x"] + 1, following["y"] + 3)
    expect_picked(member, known[21])
    member.photograph("points")

    member.link("Pin").click()
    member.fill(name=NAME)
    member.confirm()
    expect_picked(member, known[21])
    expect(member.marks("pin")).to_have_text(NAME)
    expect(member.link("Unpin")).to_be_visible()

    member.context.add_cookies(
        [{"name": "django_timezone", "value": '"America/St_Johns"', "url": browser.ORIGIN}]
    )
    member.page.reload()
    member.type_time(shown(known[21], "America/St_Johns"))
    expect(member.part("instant")).to_contain_text(f"{shown(known[21], 'America/St_Johns')} -0")


def test_zooming_from_a_month_to_single_points(member, alice, protected):
    def span():
        member.settle()
        start, end = map(
            datetime.fromisoformat, member.part("range").inner_text().split(" \u2013 ")
        )
        return start, end - start

    member.open_timeline(protected[0])
    member.button("Month").click()
    assert span()[1] == timedelta(days=31)
    assert 1 <= member.marks("point").count() <= 1000
    member.button("Minute").click()
    expect(member.marks("tier-name")).to_have_text("Every point")

    tenth = list(alice.api.points(protected[0]["id"]).list(limit=10))[-1]
    member.type_time(shown(tenth))
    expect_picked(member, tenth)
    member.button("Hour").click()
    member.settle()
    (cursor,) = member.boxes("cursor")
    x, y = cursor["x"] + cursor["width"] / 2, cursor["y"] + 80
    member.page.mouse.move(x, y)
    member.page.mouse.wheel(0, -300)
    rig.wait_for(lambda: span()[1] == timedelta(minutes=15), "the zoom")

    start, _ = span()
    member.page.mouse.down()
    member.page.mouse.move(x - 200, y, steps=4)
    member.page.mouse.up()
    assert timedelta(minutes=2) < span()[0] - start < timedelta(minutes=4)
    expect_picked(member, tenth)
    for _ in range(12):
        member.page.keyboard.press("+")
    assert span()[1] <= timedelta(seconds=1)
    assert 1 <= member.marks("point").count() <= 7


def test_restore_and_undo(member, alice, server, protected):
    protection, pids = protected
    before = alice.point_now(protection)
    with server.shell() as guest:
        guest.run("dd if=/dev/urandom of=/tmp/burst bs=1M count=24 2>&1")
    server.damage()

    member.act_on(NAME, "Restore…")
    member.type_time(shown(before))
    expect_picked(member, before)
    expect(member.marks("burst").first).to_be_visible()
    member.link("Restore in Place").click()
    for words in (NAME, shown(before), "The memory (192", "The root disk (1", "undo this"):
        expect(member.dialog).to_contain_text(words)
    member.photograph("confirmation")
    member.dialog.get_by_text("Run at once").click()
    member.confirm()
    expect(member.part("summary")).to_contain_text(f"is restored to {shown(before)}")
    server.assert_at_work(pids)
    expect(member.marks("jump")).to_have_count(1)
    expect(member.marks("abandoned").first).to_be_visible()
    member.photograph("restored")

    member.link("Undo").click()
    expect(member.dialog).to_contain_text("just before the restore")
    member.confirm()
    expect(member.part("summary")).to_contain_text("The restore is undone")
    assert server.is_damaged()
    (undo, first) = alice.api.restores.list(protection_id=protection["id"])
    assert (first["loaded"], undo["instant"]) == (100, False)
    damaged = alice.api.points(protection["id"]).get(first["undo_point_id"])
    left = alice.api.points(protection["id"]).get(undo["undo_point_id"])
    for point, is_abandoned in ((before, False), (damaged, False), (left, True)):
        member.type_time(shown(point))
        expect_picked(member, point)
        assert ("discarded by a restore" in member.part("facts").inner_text()) == is_abandoned

    member.page.goto(PANEL)
    expect(member.row(NAME)).to_contain_text(re.compile(r"\d\ss to 20\d\d-"))
    member.open_tab("Restores")
    expect(member.row("undone later")).to_contain_text("by alice")
    expect(member.link("Undo", member.row("undone later"))).to_have_count(0)
    expect(member.link("Undo", member.row(""))).to_have_count(1)


def test_the_labels_of_a_crowded_history_stay_apart(member, alice, protected):
    protection, _ = protected
    points = list(alice.api.points(protection["id"]).list(limit=40))
    for index in range(6):
        alice.api.points(protection["id"]).update(points[index * 3]["id"], name=f"release {index}")
        alice.restore(protection, points[index * 3])
    alice.wait_for_restore(alice.api.undo(next(alice.api.restores.list(limit=1))["id"]))
    member.open_timeline(protection)
    member.photograph("crowded")
    for width in (820, 1400):
        member.page.set_viewport_size({"width": width, "height": 900})
        member.open_timeline(protection)
        assert member.marks("jump").count() >= 7
        labels = member.boxes("jump-label")
        assert len(labels) >= 2
        for one, other in itertools.combinations(labels, 2):
            assert any(
                one[end] <= other[start] or other[end] <= one[start]
                for start, end in (("left", "right"), ("top", "bottom"))
            )


def test_a_new_server_and_the_progress_of_its_restore(member, alice, protected, tenancy):
    protection, _ = protected
    member.open_timeline(protection)
    member.type_time("now")
    member.link("Restore as New Server").click()
    member.fill(name="copy")
    member.dialog.get_by_text("Run at once").click()
    member.confirm()
    (restore,) = alice.api.restores.list(protection_id=protection["id"], limit=1)
    copy = tenancy.adopt(restore["server_id"])
    member.page.goto(PANEL)
    member.open_tab("Restores")
    member.photograph("restores")
    expect(member.row("New server")).to_contain_text("Succeeded", timeout=rig.PATIENCE * 1000)
    expect(member.row("New server")).to_contain_text(NAME)
    expect(member.row("New server")).to_contain_text(re.compile("New server ?copy"))
    assert copy.wait().show()["name"] == "copy"
    assert alice.api.restores.get(restore["id"])["loaded"] == 100


def test_a_refusal_shows_in_its_dialog_and_a_suspension_as_a_gap(member, server, protected):
    protection, _ = protected
    member.act_on(NAME, "Suspend Protection")
    member.confirm()
    expect(member.row(NAME)).to_contain_text("Suspended")

    server.act("lock")
    member.page.goto(f"/project/instances/{server.id}/")
    member.open_tab("Continuous Protection")
    member.type_time("1s ago")
    member.link("Restore in Place").click()
    member.submit()
    expect(member.dialog.locator(".alert-danger")).to_contain_text("locked")
    server.act("unlock")

    member.open_timeline(protection)
    member.link("Resume Protection").click()
    member.confirm()
    expect(member.part("summary")).to_contain_text("Protecting")
    expect(member.marks("gap").first).to_be_visible()
    member.photograph("gap")
    member.page.goto(PANEL)
    member.photograph("servers")


def test_pins_a_change_of_policy_and_pages(member, alice, protected, tenancy):
    protection, _ = protected
    member.act_on(NAME, "Pin This Moment")
    member.fill(name=NAME)
    member.submit()
    expect(member.field("name")).to_contain_text("Another point is named")
    member.fill(name="now")
    member.confirm()
    *_, pinned = alice.api.points(protection["id"]).list(pinned=True)
    assert pinned["name"] == "now"
    member.open_timeline(protection)
    member.page.locator(f".consnap-pin[data-point='{pinned['id']}'] circle").click()
    member.link("Unpin").click()
    member.confirm()
    expect(member.link("Pin")).to_be_visible()

    policy = tenancy.policy(interval="1s")
    member.link("Change Policy").click()
    member.dialog.get_by_label("Policy").select_option(policy["id"])
    member.confirm()
    expect(member.part("summary")).to_contain_text(policy["name"])

    cookie = {"name": "API_RESULT_PAGE_SIZE", "value": "1", "url": browser.ORIGIN}
    member.context.add_cookies([cookie])
    member.page.goto(PANEL)
    member.open_tab("Policies")
    first, second = alice.api.policies.list(limit=2)
    expect(member.row("")).to_contain_text([first["name"]])
    member.page.locator(".tab-pane.active").get_by_text("Next").first.click()
    expect(member.row("")).to_contain_text([second["name"]])


def test_a_reader_sees_no_actions_and_a_stranger_nothing(chromium, server, protected):
    protection, _ = protected
    actions = ".consnap-table a.btn, .consnap-buttons a, .consnap-outcome a.ajax-modal"
    with Visitor(chromium, "alice-reader") as reader:
        expect(reader.row(NAME)).to_be_visible()
        expect(reader.page.locator(actions)).to_have_count(0)
        reader.open_timeline(protection)
        reader.type_time("now")
        expect(reader.part("instant")).to_contain_text("+05:45")
        expect(reader.page.locator(actions)).to_have_count(0)
        reader.page.goto("/project/instances/")
        expect(reader.row(NAME)).to_be_visible()
        expect(reader.page.locator("#instances [href*=consnap]")).to_have_count(0)
        for path in (f"{PANEL}protections/{protection['id']}/delete/", "/admin/consnap/"):
            assert reader.page.goto(path).status == 403

    with Visitor(chromium, "bob") as bob:
        page = f"{PANEL}protections/{protection['id']}/"
        for view in ("state/", "span/", "pick/?after=0"):
            assert bob.page.request.get(page + view).status == 404
        bob.page.goto(page)
        expect(bob.page).to_have_url(re.compile(f"{PANEL}$"))


def test_the_instances_page_works_while_consnap_does_not(member, protected):
    rig.services("kill", "consnap-api")
    try:
        member.page.goto("/project/instances/")
        expect(member.row(NAME)).to_be_visible()
        member.page.goto(PANEL)
        expect(member.row("could not be fetched")).to_be_visible()
    finally:
        rig.services("start", "consnap-api")


def test_the_operators_panel(chromium, admin, alice, server, protected):
    agent = f"consnap-agent{server.host[-1]}"
    rig.services("kill", agent)
    try:
        alice.wait_for_status(protected[0], "unknown")
        with Visitor(chromium, "admin") as operator:
            operator.page.goto("/admin/consnap/")
            expect(operator.row(server.host)).to_contain_text("Down")
            operator.photograph("admin-agents")
            operator.open_tab("Store Use")
            expect(operator.row("compute1, compute2")).to_contain_text(" of ")
            operator.photograph("admin-pools")
            operator.open_tab("Behind")
            expect(operator.row(NAME)).to_contain_text(re.compile("alpha.*stopped reporting", re.S))
            operator.photograph("admin-behind")

            operator.open_tab("Quotas")
            operator.act_on("alpha", "Edit Quotas")
            operator.fill(bytes="7 Gb")
            operator.submit()
            expect(operator.field("bytes")).to_contain_text("bits or bytes")
            operator.photograph("admin-quota-form")
            operator.fill(bytes="700 GB")
            operator.confirm()
            assert admin.api.quotas.get(alice.project_id)["bytes"] == 700 * 10**9
            operator.photograph("admin-quotas")
            operator.act_on("alpha", "Use the Defaults")
            operator.confirm()
            expect(operator.row("alpha")).not_to_contain_text("700.0 GB")

            # With no agent left, a deleted protection waits in the queue.
            rig.services("kill", "consnap-agent1", "consnap-agent2")
            operator.open_timeline(protected[0])
            operator.link("Delete Protection").click()
            operator.confirm()
            operator.page.goto("/admin/consnap/")
            operator.open_tab("Reclamation Queue")
            expect(operator.row(NAME)).to_contain_text("alpha")
            operator.photograph("admin-queue")
    finally:
        rig.services("start", "consnap-agent1", "consnap-agent2")
