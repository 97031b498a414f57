"""The charts of outlooks, what-ifs, normalized load and savings, and the report's section on outlooks."""
