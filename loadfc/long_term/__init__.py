"""The fitted weather and calendar effects, run on other weather, with a level that does not come from the last days.

`projection` is that operation. `outlook`, `savings` and `restatement` are its uses. See docs/outlook.md.
"""
