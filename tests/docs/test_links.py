import re

import pytest

from tests.helpers.manual import PAGES, page_named
from wp_cli import convert, demo, run


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_reference_names_every_option():
    text = page_named("commands").read_text()
    usage = "".join(command.parser().format_usage() for command in (convert, demo, run))
    assert [option for option in re.findall(r"--[\w-]+", usage) if option not in text] == []
