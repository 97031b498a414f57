"""The live page: every site's state, kept current for as long as somebody looks."""

from deployments.pages.live.app import live_app

__all__ = ["live_app"]
