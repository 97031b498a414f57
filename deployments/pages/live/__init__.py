"""The live page, which shows every site's state and updates itself while it is open."""

from deployments.pages.live.app import live_app

__all__ = ["live_app"]
