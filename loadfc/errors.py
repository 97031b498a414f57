"""Expected failures. Each message names the cause and the remedy, and is shown without a traceback."""


class LoadfcError(Exception):
    """The work could not be done."""


class InputError(LoadfcError):
    """A setting, an argument or an input file is wrong."""


class TooLittleHistoryError(LoadfcError):
    """There are too few usable days to fit a model."""


class FitError(LoadfcError):
    """A fit did not converge, or gave a forecast that cannot be right."""


# What numerical code raises on data that it cannot cope with. NumPy's LinAlgError is a ValueError.
MODEL_FAILURES = (FitError, TooLittleHistoryError, ArithmeticError, ValueError, LookupError)
