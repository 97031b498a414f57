"""The models by their names in the `model` setting. To add one, subclass `Model` and register it here."""

from loadfc.models.adaptive import Adaptive
from loadfc.models.base import Model
from loadfc.models.naive import Naive
from loadfc.models.paper import Paper
from loadfc.site import MODEL_NAMES

MODELS: dict[str, Model] = {}


def register(model: Model) -> None:
    """Make a model available to `Site`, the settings and the command line."""
    MODELS[model.name] = model
    MODEL_NAMES.append(model.name)


register(Adaptive())
register(Paper())
register(Naive())
