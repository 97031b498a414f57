"""From the readings and contracts of a site's meters to an ordinary load history. See docs/portfolios.md."""
