import functools

import pytest

from docs import pages


@pytest.fixture(scope="session")
def page_run(tmp_path_factory):
    """The run of a page, made once, though other pages continue it."""

    @functools.cache
    def run(page):
        first = pages.continued(page)
        return pages.run(page, tmp_path_factory.mktemp("page"), earlier=first and run(first))

    return run
