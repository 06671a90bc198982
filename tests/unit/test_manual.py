import re
import unittest
from pathlib import Path

ROOT = Path(__file__).parents[2]


def prose(page):
    return re.sub("(?s)```.*?```", "", page.read_text())


def anchors(page):
    headings = re.findall("(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


class ManualTest(unittest.TestCase):
    def test_each_link_leads_to_a_page_and_a_heading(self):
        for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
            for link in re.findall(r"\]\(([^):]+)\)", prose(page)):
                name, _, anchor = link.partition("#")
                target = page.parent / name if name else page
                with self.subTest(page=page.name, link=link):
                    self.assertTrue(target.exists())
                    self.assertTrue(not anchor or anchor in anchors(target))

    def test_the_readme_leads_to_every_page(self):
        readme = (ROOT / "README.md").read_text()
        missing = [p.name for p in ROOT.glob("docs/*.md") if f"(docs/{p.name})" not in readme]
        self.assertEqual(missing, [])
