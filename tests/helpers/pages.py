"""Reads the web pages that the product writes."""

import re
from html import unescape

import numpy as np


def text_of(page):
    return " ".join(unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page)).split())


def plotted_points(page):
    """The x and the y of each marker, in all plots."""
    groups = "".join(re.findall(r'(?s)<g id="points">.*?</g>', page))
    return np.array(re.findall(r'<use \S+ x="(.*?)" y="(.*?)"', groups), float)
